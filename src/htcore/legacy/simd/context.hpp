// Guesses of magnitudes, as weighted sums of rows: a multiply-add for each term and value.
#pragma once

#include "htcore/legacy/simd/lanes.hpp"

namespace htcore::simd {
namespace {

template <int Across> HTCORE_INLINE void mix_strip(const Term *terms, int count, Index at, float *out) {
  Vec<float> sums[Across] = {};
  for (const Term *term = terms; term != terms + count; ++term) {
    const Vec<float> weight = splat(term->weight);
    HTCORE_UNROLL
    for (Index j = 0; j < Across; ++j) {
      sums[j] = fma(load(term->row + at + (j * kLanes<float>)), weight, sums[j]);
    }
  }
  HTCORE_UNROLL
  for (Index j = 0; j < Across; ++j) {
    store(out + at + (j * kLanes<float>), sums[j]);
  }
}

inline void mix(const Term *terms, int count, Index pitch, float *sums) {
  constexpr Index kWide = Index{8} * kLanes<float>;
  Index at = 0;
  for (; at + kWide <= pitch; at += kWide) {
    mix_strip<8>(terms, count, at, sums);
  }
  for (; at < pitch; at += kGroup) {
    mix_strip<kGroup / kLanes<float>>(terms, count, at, sums);
  }
}

inline void spread(float *below, const float *beside, const float *band, Index pitch, Index period) {
  for (Index at = 0; at < pitch; at += kLanes<float>) {
    const Vec<float> near = load(beside + at - 1) + load(beside + at + 1);
    const Vec<float> far = load(band + at - period) + load(band + at + period);
    store(below + at, load(below + at) + ((near + far) * 0.5F));
  }
}

inline void blend(float *mean, const float *row, Index pitch, float rate) {
  constexpr float kFloor = 0x1p-40F; // keeps a fading mean clear of subnormal numbers, which are slow
  for (Index at = 0; at < pitch; at += kLanes<float>) {
    store(mean + at, (load(mean + at) * (1 - rate)) + ((load(row + at) * rate) + kFloor));
  }
}

inline void classify(const float *guesses, const std::int32_t *states, Index pitch, std::int32_t *choices) {
  using Integers = Mask<float>;
  for (Index at = 0; at < pitch; at += kLanes<float>) {
    const Integers bits = (as<Integers>(load(guesses + at) + kLeastGuess) >> 21) & 1023;
    const Integers found = smaller(bits - kFirstClass, Integers{} + kLastClass);
    const Integers shift = larger(found - (kFirstShifted - 4), Integers{}) >> 2;
    const Integers table = smaller(found, (found & 3) + (kTables - 4));
    const Integers odd = load_as<Integers>(states + at) & 1;
    store(choices + at, (((odd * kTables) + table) << 8) | shift);
  }
}

} // namespace
} // namespace htcore::simd
