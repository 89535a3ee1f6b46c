// The grid of `pointwise_rtol`: even near 0, then logarithmic, and even again where another bound is the tighter.
#pragma once

#include "htcore/codec/tile_format.hpp"

namespace htcore::codec {

// One field's. Its levels are evenly spaced up to 2^exponent, and from there on each octave has the same number.
struct LogGrid {
  Index per_octave = 1, even_levels = 1;
  int exponent = 0;

  // The coarsest that keeps the bound after rounding to `type`, and has no gap above `step` near 0.
  // None if that needs more digits than float64 has.
  static std::optional<LogGrid> within(double rtol, double floor, Type type, double step);
  static LogGrid read(ByteReader &in);
  void write(Bytes &out) const;

  // For a group whose gaps must not grow beyond `step`.
  [[nodiscard]] simd::Compander compander(double step) const;
};

// Values go through several kernels in pieces of this many, which stay in the L1 cache.
constexpr Index kPiece = 2048;

// These take at most kPiece values.
template <class T, class Level>
void to_log_levels(const T *values, Index size, const simd::Compander &compander, Level *levels) {
  std::array<double, kPiece + simd::kSlack> places;
  vectorised<T>().compress(values, size, compander, places.data());
  to_levels(places.data(), size, Scaling().scale(0), levels);
}

template <class T, class Level>
void from_log_levels(const Level *levels, Index size, const simd::Compander &compander, const simd::Scale &scale,
                     T *values) {
  std::array<double, kPiece + simd::kSlack> places;
  from_levels(levels, size, Scaling().scale(0), places.data());
  vectorised<T>().expand(places.data(), size, compander, scale, values);
}

} // namespace htcore::codec
