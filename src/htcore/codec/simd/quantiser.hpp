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

// For kSpan places.
HTCORE_INLINE void sum_magnitudes(const Neighbours<float> &near, Index first, Floats *sums) {
  HTCORE_UNROLL
  for (Index part = 0; part < kParts; ++part) {
    sums[part] = Floats{};
  }
  for (int row = 0; row < near.count; ++row) {
    HTCORE_UNROLL
    for (Index part = 0; part < kParts; ++part) {
      sums[part] += magnitude(load(near.rows[row] + first + (part * kWidth)));
    }
  }
}

HTCORE_INLINE float slope_for(const Neighbours<float> &near) {
  return kThresholdSlope / static_cast<float>(higher(near.count, 1));
}

float quantise(const float *coefficients, const Neighbours<float> &near, Index size, float factor, float bias,
               std::int32_t *levels) {
  const float slope = slope_for(near) * factor;
  Sum<float> squares;
  for (Index first = 0; first < size; first += kSpan) {
    Floats steps[kParts];
    Floats largest{};
    HTCORE_UNROLL
    for (Index part = 0; part < kParts; ++part) {
      const Index at = first + (part * kWidth);
      const Floats sizes = magnitude(load(coefficients + at));
      steps[part] = (first + kSpan <= size ? sizes : where(first_lanes(size - at), sizes)) * factor;
      largest = higher(largest, steps[part]);
      store(levels + at, Ints{});
    }
    if (any_above(largest, splat(kBusyThreshold))) {
      Floats sums[kParts];
      sum_magnitudes(near, first, sums);
      HTCORE_UNROLL
      for (Index part = 0; part < kParts; ++part) {
        const Index at = first + (part * kWidth);
        const Ints kept = steps[part] >= higher(kQuietThreshold - (sums[part] * slope), splat(kBusyThreshold));
        const Ints level = cast<Ints>(steps[part] + kRounding) & kept;
        const Ints negative = load_as<Ints>(coefficients + at) >> 31;
        store(levels + at, (level ^ negative) - negative);
        steps[part] -= where(kept, cast<Floats>(level) + bias);
      }
    }
    HTCORE_UNROLL
    for (Index part = 0; part < kParts; ++part) {
      squares.parts[part] += steps[part] * steps[part];
    }
  }
  return squares.total();
}

void dequantise(const std::int32_t *levels, Index size, const Dequantiser &how, float *coefficients) {
  const auto [quantum, bias, bias_of_one] = how;
  for (Index at = 0; at < size; at += kWidth) {
    const Ints level = load(levels + at);
    const auto value = cast<Floats>(level);
    const Floats own = magnitude(value);
    store(coefficients + at,
          where(level != 0, with_sign(own + (own > 1.0F ? splat(bias) : splat(bias_of_one)), value) * quantum));
  }
}

float squares_below(const float *values, Index size, float limit) {
  Sum<float> squares;
  for (Index first = 0; first < size; first += kSpan) {
    Floats largest{};
    HTCORE_UNROLL
    for (Index part = 0; part < kParts; ++part) {
      const Index at = first + (part * kWidth);
      const Floats value = first + kSpan <= size ? load(values + at) : where(first_lanes(size - at), load(values + at));
      largest = higher(largest, value * value);
      squares.parts[part] += value * value;
    }
    if (any_above(largest, splat(limit * limit))) {
      return -1;
    }
  }
  return squares.total();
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
    Floats sums[kParts];
    sum_magnitudes(near, first, sums);
    for (Index at = first; at < least(first + kSpan, size); at += kWidth) {
      const Floats sizes = magnitude(load(coefficients + at));
      const Floats step =
          lower(sizes * (1 / kBusyThreshold), (sizes + (sums[(at - first) / kWidth] * slope)) * (1 / kQuietThreshold));
      const Ints bins = lower(higher((as<Ints>(step) >> 21) - kFirstBin, Ints{}), splat(kStepBins - 1));
      const Floats squares = sizes * sizes;
      for (Index lane = 0; lane < least(kWidth, size - at); ++lane) {
        histogram.counts[bins[lane]] += 1;
        histogram.squares[bins[lane]] += squares[lane];
      }
    }
  }
}

// Half of log2(1 + 8 x^2), which is the price of a small coefficient's error and the bits of a large one.
void column_bits(const float *coefficients, Index rows, Index columns, float *bits) {
  for (Index at = 0; at < columns; at += kWidth) {
    Floats sum{};
    for (Index row = 0; row < rows; ++row) {
      const Floats value = load(coefficients + (row * columns) + at);
      const Ints power = as<Ints>((value * value * 8.0F) + 1.0F) - 0x3F800000;
      const Floats part = cast<Floats>(power & 0x7FFFFF) * 0x1p-23F;
      sum += (cast<Floats>(power) * 0x1p-23F) + (part * (1.0F - part) * 0.346F); // within 0.01 of the logarithm
    }
    store(bits + at, sum * 0.5F);
  }
}

Index find_misses(const float *given, const float *decoded, Index size, float limit, std::uint32_t *places) {
  std::uint32_t *next = places;
  const auto missed = [&](Index at) {
    return lanes_above(magnitude(load(given + at) - load(decoded + at)), splat(limit));
  };
  Index at = 0;
  _Pragma("GCC unroll 2") for (; at + kWidth <= size; at += kWidth) { next = list_lanes(missed(at), at, next); }
  next = list_lanes(missed(at) & ((1U << (size - at)) - 1), at, next);
  return next - places;
}

void find_multiples(const float *__restrict given, const float *__restrict decoded, Index size, float limit,
                    float amount, std::int32_t *__restrict multiples) {
  for (Index at = 0; at < size; at += kWidth) {
    const Floats error = load(given + at) - load(decoded + at);
    const Floats nearest = with_sign((magnitude(error) * (1 / amount)) + 0.5F, error);
    store(multiples + at, cast<Ints>(where(magnitude(error) > limit, nearest)));
  }
}

void add_multiples(const std::int32_t *__restrict multiples, Index size, float amount, float *__restrict decoded) {
  for (Index at = 0; at < size; ++at) {
    decoded[at] += static_cast<float>(multiples[at]) * amount;
  }
}

} // namespace
} // namespace htcore::simd
