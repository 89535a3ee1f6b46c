// What a caller asks of a chunk.
#pragma once

#include "htcore/codec/leaves.hpp"
#include "htcore/codec/peers.hpp"
#include "htcore/codec/tiling.hpp"

#include <limits>
#include <optional>

namespace htcore::codec {

constexpr double kUnbounded = std::numeric_limits<double>::infinity();

enum class Effort : std::uint8_t { fast, balanced, small };
// The numbers are the format's.
enum class Normalisation : std::uint8_t { none, maxabs, unitvec, zscore };

// All that are given hold, over the finite values that are not masked.
struct Bounds {
  double rtol = kUnbounded;      // in the Frobenius norm; 0 is lossless
  bool per_sample = false;       // `rtol` holds for each field of each sample, not for the whole
  Normalisation normalisation{}; // `rtol` holds after this is done to each field of each sample
  std::vector<double> max_error; // none, one for all fields, or one for each

  [[nodiscard]] bool lossless() const { return rtol == 0; }
  [[nodiscard]] bool relative() const { return rtol > 0 && rtol < kUnbounded; }
};

struct Options {
  Bounds bounds;
  Effort effort = Effort::balanced;
  Roles roles;
  // What the chunk decodes to: the array's own type, or a float that holds all its values.
  Type type = Type::f64;
  bool big_endian = false;
  Shape tile;                // empty, or a size for each axis of a sample
  std::optional<Array> mask; // of booleans, in the array's shape
  int threads = 1;
  // In the array's shape and the chunk's type. A reader needs the same values, unless no tile has used them.
  std::optional<Array> reference;
  // Those of the chunk before, which this one may name in place of storing its own. A reader then needs them too.
  std::vector<LearnedLeaf> leaves;
  // Other processes with subdomains of the same samples, or with other samples of a batch that has one bound.
  Peers peers;
};

} // namespace htcore::codec
