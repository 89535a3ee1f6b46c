// The quantiser of transform coefficients, and estimates of what it gives.
#pragma once

#include "htcore/codec/simd/differences.hpp"

namespace htcore::simd {
namespace {

// A coefficient becomes 0 below a threshold, in steps. A lone 1 costs many bits, so the threshold is
// kQuietThreshold - kThresholdSlope * (the mean magnitude of its neighbours), and at least kBusyThreshold.
constexpr float kBusyThreshold = 0.58F;
constexpr float kQuietThreshold = 0.9F;
constexpr float kThresholdSlope = 0.6F;
constexpr float kRounding = 0.46F;       // below a half, since the smaller level takes fewer bits
constexpr float kUsualThreshold = 0.62F; // for estimates, which see no neighbours

HTCORE_INLINE Floats summed_magnitudes(const Neighbours<float> &near, Index at) {
  Floats sum{};
  for (int row = 0; row < near.count; ++row) {
    sum += magnitude(load(near.rows[row] + at));
  }
  return sum;
}

HTCORE_INLINE float slope_for(const Neighbours<float> &near) {
  return kThresholdSlope / static_cast<float>(higher(near.count, 1));
}

void quantise(const float *coefficients, const Neighbours<float> &given, Index size, float factor,
              std::int32_t *levels) {
  const Neighbours<float> near = given;
  const float slope = slope_for(near) * factor;
  for (Index at = 0; at < size; at += kWidth) {
    const Floats value = load(coefficients + at);
    const Floats steps = magnitude(value) * factor;
    const Floats threshold = higher(kQuietThreshold - (summed_magnitudes(near, at) * slope), splat(kBusyThreshold));
    store(levels + at, cast<Ints>(with_sign(where(steps >= threshold, steps + kRounding), value)));
  }
}

void dequantise(const std::int32_t *levels, Index size, float step, float bias, float *coefficients) {
  for (Index at = 0; at < size; at += kWidth) {
    const Ints level = load(levels + at);
    const auto value = cast<Floats>(level);
    store(coefficients + at, where(level != 0, with_sign(magnitude(value) + bias, value) * step));
  }
}

CoefficientSums coefficient_sums(const float *coefficients, Index size, Index stride, float factor) {
  Sum<float> bits;
  Sum<float> squares;
  Sum<float> nonzero;
  Sum<float> excess;
  Index values = 0;
  for (Index first = 0; first < size; first += stride) {
    values += least(kSpan, size - first);
    HTCORE_UNROLL
    for (Index part = 0; part < kParts; ++part) {
      const Index at = first + (part * kWidth);
      const Floats steps =
          lower(where(first_lanes(size - at), magnitude(load(coefficients + at))) * factor, splat(1e9F));
      const Ints kept = steps >= kUsualThreshold;
      const Floats level = where(kept, cast<Floats>(cast<Ints>(steps + kRounding)));
      bits.parts[part] += estimated_bits(level);
      squares.parts[part] += (steps - level) * (steps - level);
      nonzero.parts[part] += where(kept, splat(1.0F));
      excess.parts[part] += where(kept, steps - level);
    }
  }
  return {static_cast<float>(values), bits.total(), squares.total(), nonzero.total(), excess.total()};
}

void step_histogram(const float *coefficients, const Neighbours<float> &near, Index size, Index stride,
                    StepHistogram &histogram) {
  constexpr int kFirstBin = (127 - 8) * kOctaveBins;
  const float slope = slope_for(near);
  for (Index first = 0; first < size; first += stride) {
    for (Index at = first; at < least(first + kSpan, size); at += kWidth) {
      const Floats sizes = magnitude(load(coefficients + at));
      const Floats step =
          lower(sizes * (1 / kBusyThreshold), (sizes + (summed_magnitudes(near, at) * slope)) * (1 / kQuietThreshold));
      const Ints bins = lower(higher((as<Ints>(step) >> 21) - kFirstBin, Ints{}), splat(kStepBins - 1));
      const Floats squares = sizes * sizes;
      for (Index lane = 0; lane < least(kWidth, size - at); ++lane) {
        histogram.counts[bins[lane]] += 1;
        histogram.squares[bins[lane]] += squares[lane];
      }
    }
  }
}

Index find_misses(const float *given, const float *decoded, Index size, float limit, std::uint32_t *places) {
  std::uint32_t *next = places;
  for (Index at = 0; at < size; at += kWidth) {
    const Ints missed = magnitude(load(given + at) - load(decoded + at)) > limit;
    next = list_lanes(signs(missed & first_lanes(size - at)), at, next);
  }
  return next - places;
}

} // namespace
} // namespace htcore::simd
