// Between values and their places on a logarithmic grid. 1 + u (2 + u) / 3 stands in for 2^u within an octave.
#pragma once

#include "htcore/codec/simd/lanes.hpp"

namespace htcore::simd {
namespace {

constexpr std::uint64_t kFraction = (std::uint64_t{1} << 52U) - 1;
// Adding this rounds a float64 below 2^51 to a whole number, which its low bits then hold.
constexpr double kRounder = 0x1.8p52;

HTCORE_INLINE std::uint64_t bits_of(double value) { return load_as<std::uint64_t>(&value); }
HTCORE_INLINE double with_bits(std::uint64_t bits) { return load_as<double>(&bits); }

template <class T>
void compress(const T *__restrict values, Index size, const Compander &given, double *__restrict places) {
  const Compander grid = given;
  const double even_factor = grid.even_levels / grid.start;
  const double last_factor = 1 / grid.step;
  const double first_octave = 0x1p52 + 1023 + grid.exponent;
  for (Index at = 0; at < size; ++at) {
    const double magnitude = __builtin_fabs(values[at]);
    const double below_knee = lower(magnitude, grid.knee);
    const std::uint64_t bits = bits_of(below_knee);
    const double octave = with_bits((bits >> 52U) | bits_of(0x1p52)) - first_octave;
    const double share = __builtin_sqrt((3 * with_bits((bits & kFraction) | bits_of(1))) - 2) - 1;
    const double logarithmic = grid.even_levels + (grid.per_octave * (octave + share));
    const double place = below_knee < grid.start ? below_knee * even_factor : logarithmic;
    places[at] = __builtin_copysign(place + ((magnitude - below_knee) * last_factor), values[at]);
  }
}

template <class T>
void expand(const double *__restrict places, Index size, const Compander &given, const Scale &scale,
            T *__restrict values) {
  const Compander grid = given;
  const double even_gap = grid.start / grid.even_levels;
  const double factor = 1 / grid.per_octave;
  const std::uint64_t start = bits_of(grid.start);
  const auto low = static_cast<T>(scale.low);
  const auto high = static_cast<T>(scale.high);
  for (Index at = 0; at < size; ++at) {
    const double level = __builtin_fabs(places[at]);
    const double below_knee = lower(level, grid.knee_level);
    const double above = higher(below_knee - grid.even_levels, 0.0);
    const double octave = (((above + 0.5) * factor) - 0.5) + kRounder;
    const double share = (above - ((octave - kRounder) * grid.per_octave)) * factor;
    const double logarithmic = with_bits(start + (bits_of(octave) << 52U)) * (1 + (share * (2 + share) * (1.0 / 3)));
    const double value = below_knee < grid.even_levels ? below_knee * even_gap : logarithmic;
    const double magnitude = value + ((level - below_knee) * grid.step);
    values[at] = lower(higher(static_cast<T>(__builtin_copysign(magnitude, places[at])), low), high);
  }
}

template <class T>
bool is_pointwise_within(const T *__restrict given, const T *__restrict decoded, Index size, double rtol, double floor,
                         double limit) {
  std::uint64_t outside = 0;
  for (Index at = 0; at < size; ++at) {
    const double value = given[at];
    const double allowed = lower(rtol * higher(__builtin_fabs(value), floor), limit);
    outside |= __builtin_fabs(decoded[at] - value) <= allowed ? 0 : ~std::uint64_t{};
  }
  return outside == 0;
}

} // namespace
} // namespace htcore::simd
