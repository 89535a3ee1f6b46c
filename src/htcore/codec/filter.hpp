// Linear prediction of a row's differences from those of earlier rows, with weights that are fitted to the tile.
// Plain differences along the same axes are a special case, whose weights amplify noise.
#pragma once

#include "htcore/codec/bits.hpp"

namespace htcore::codec {

class Filter {
public:
  // To runs of kRun values from these places, of an array that is not yet differenced along its rows.
  static constexpr Index kRun = 2 * simd::kSpan;
  static Filter fitted(const std::int32_t *values, const Shape &shape, const Shape &places);
  static Filter read(ByteReader &in);
  void write(Bytes &out) const;

  // For each value of the runs that it was fitted to.
  [[nodiscard]] double bits() const { return bits_; }
  void subtract(std::int32_t *differences, const Shape &shape) const { run(differences, shape, false); }
  void add(std::int32_t *residuals, const Shape &shape) const { run(residuals, shape, true); }

private:
  void run(std::int32_t *values, const Shape &shape, bool adding) const;

  std::array<std::int32_t, simd::kFilterTaps> weights_{}; // in 256ths
  double bits_ = 0;
};

} // namespace htcore::codec
