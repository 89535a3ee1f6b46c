// What quantising would cost. Only the writer runs this.
#pragma once

#include "htcore/coding/simd/lanes.hpp"

namespace htcore::simd {
namespace {

// To within 0.01, for values from 1 up.
HTCORE_INLINE Vec<float> log2_of(Vec<float> value) {
  const Mask<float> bits = as<Mask<float>>(value) - (127 << 23);
  const Vec<float> part = convert<Vec<float>>(bits & ((1 << 23) - 1)) * 0x1p-23F;
  return (convert<Vec<float>>(bits) * 0x1p-23F) + (0.346F * part * (1 - part));
}

inline void estimate(const float *values, Index size, float inverse_step, float *pair) {
  Vec<float> sums[2] = {};
  each_vector<float>(values, nullptr, size, [=, &sums](Index /*at*/, Vec<float> value) {
    const Vec<float> square = smaller(value * inverse_step * (value * inverse_step), splat(1e30F));
    // Small values become zeros; large ones keep the trellis's usual error.
    sums[0] += smaller(smaller(square, splat(0.53F)), larger(1 - (0.46F * square), splat(kFineError)));
    sums[1] += log2_of(1 + (1.8F * square));
    return value;
  });
  sum_lanes<float, 2>(sums);
  pair[0] = sums[0][0];
  pair[1] = 0.5F * sums[0][1];
}

} // namespace
} // namespace htcore::simd
