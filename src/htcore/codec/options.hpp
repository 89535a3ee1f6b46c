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
  // Bounds on each value. Each list has no number, one for all fields, or one for each.
  std::vector<double> max_error;
  std::vector<double> range_error;                     // a share of the range of the value's field in its sample
  std::vector<double> pointwise_rtol, pointwise_floor; // x may be off by pointwise_rtol * max(|x|, pointwise_floor)
  std::vector<double> keep_sign;                       // where it is 1, zeros stay zeros and no value crosses zero

  // In the order of their sections in a header.
  static constexpr std::array kLists{&Bounds::max_error, &Bounds::range_error, &Bounds::pointwise_rtol,
                                     &Bounds::pointwise_floor, &Bounds::keep_sign};
  static double of_field(const std::vector<double> &list, Index field, double otherwise) {
    return list.empty() ? otherwise : list[list.size() == 1 ? 0 : field];
  }

  [[nodiscard]] bool lossless() const { return rtol == 0; }
  [[nodiscard]] bool relative() const { return rtol > 0 && rtol < kUnbounded; }
  [[nodiscard]] bool limits_values() const {
    return !max_error.empty() || !range_error.empty() || !pointwise_rtol.empty();
  }
};

// From an integer to a value: integer * scale + offset.
struct Packing {
  double scale, offset;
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
  // The bytes of a value, in the array's own type and byte order, that comes back exactly and counts in no range or
  // norm. Unless it is 0, no other value decodes to it.
  std::optional<std::array<std::uint8_t, 16>> fill;
  // The bounds still hold if the chunk is decoded, partly changed and packed again, however often. Values then only
  // move towards points of a grid that depends on nothing but the bounds. Not with `rtol`, `range_error` or `roles`.
  bool repeatable = false;
  // The caller may not know the fill value. So 0 comes back exactly and counts in no range or norm, and so do the least
  // and the greatest value if they have at most three decimals, as -999.9 and 1e20 do.
  bool unknown_fill = false;
  // The floats may have been unpacked by these. Where they give the very bits, a lossless tile stores the integers.
  std::vector<Packing> packings{}; // NOLINT(readability-redundant-member-init): lets initialisers leave it out
};

} // namespace htcore::codec
