// The steps of `fill_smoothly` in codec/mask.cpp.
#pragma once

#include "htcore/codec/simd/lanes.hpp"

namespace htcore::simd {
namespace {

void weigh_valid(const float *__restrict values, const std::uint8_t *__restrict missing, Index size,
                 float *__restrict sums, float *__restrict weights) {
  for (Index at = 0; at < size; ++at) {
    const float value = values[at];
    // Not 0, from which the blur would reach subnormal numbers, and those are slow.
    sums[at] = (missing[at] != 0 ? 0 : value) + 0x1p-100F;
    weights[at] = missing[at] != 0 ? 0x1p-80F : 1;
  }
}

HTCORE_INLINE void add_share(float *__restrict to, const float *__restrict from, Index size) {
  for (Index at = 0; at < size; ++at) {
    to[at] += 0.4F * from[at];
  }
}

void blur_axis(float *values, Index outer, Index size, Index inner) {
  for (Index slab = 0; slab < outer; ++slab, values += size * inner) {
    for (Index line = 1; line < size; ++line) {
      add_share(values + (line * inner), values + ((line - 1) * inner), inner);
    }
    for (Index line = size - 1; line > 0; --line) {
      add_share(values + ((line - 1) * inner), values + (line * inner), inner);
    }
  }
}

void fill_with_means(const float *__restrict sums, const float *__restrict weights,
                     const std::uint8_t *__restrict missing, Index size, float *__restrict values) {
  for (Index at = 0; at < size; ++at) {
    const float mean = sums[at] / weights[at];
    const float value = values[at];
    values[at] = missing[at] != 0 ? mean : value;
  }
}

} // namespace
} // namespace htcore::simd
