// Levels, and the words in which the coder sees them.
//
// The trellis has two quantisers: even states use the even levels, odd states the odd ones and zero. Either way
// a level's index is half its size, rounded up.
#pragma once

#include "htcore/legacy/simd/lanes.hpp"

namespace htcore::simd {
namespace {

// Added to a whole number below it, this leaves that number in the low bits.
template <class T> constexpr T kWhole = sizeof(T) == 4 ? T{0x1p23} : T{0x1p52};

template <class T>
void to_levels(const Word<T> *words, Index size, const std::int32_t *states, T *levels, float *magnitudes) {
  using Words = Like<T, Word<T>>;
  const float unit = states != nullptr ? 0.5F : 1.0F;
  store(magnitudes + ((size - 1) / kGroup * kGroup), VectorOf<float, kGroup>::type{});
  each_vector<T>(nullptr, levels, size, [=](Index at, Vec<T> /*none*/) {
    const auto word = load_as<Words>(words + at);
    Words whole = word >> 1;
    if (states != nullptr) {
      const auto odd = convert<Words>(load_as<Like<T, std::int32_t>>(states + at) & 1);
      whole = (whole << 1) - (odd & as<Words>(word != 0));
    }
    // Whatever damage puts in a word, its level is finite.
    whole &= static_cast<Word<T>>(kWhole<T>) - 1;
    const Vec<T> level = as<Vec<T>>(whole | as<Words>(splat(kWhole<T>))) - kWhole<T>;
    store(magnitudes + at, convert<Like<T, float>>(level) * unit);
    return as<Vec<T>>(as<Words>(level) | (word << ((8 * sizeof(T)) - 1)));
  });
}

// Ungerboeck's code of eight states.
template <class T> void advance_trellis(const Word<T> *words, Index pitch, std::int32_t *states) {
  using Integers = Like<T, std::int32_t>;
  for (Index at = 0; at < pitch; at += kLanes<T>) {
    const auto state = load_as<Integers>(states + at);
    const auto parity = convert<Integers>(load_as<Like<T, Word<T>>>(words + at)) & 2;
    store(states + at, (state >> 1) ^ (-(state & 1) & 5) ^ parity);
  }
}

// The magnitude that a level stands for, in steps.
template <class T> HTCORE_INLINE Vec<T> size_for(Vec<T> level) {
  return level - (level > 1 ? splat<T>(kOffsetOfOthers) : level * T{kOffsetOfOne});
}

template <class T> void dequantise(const T *levels, Index size, T step, T *values) {
  each_vector(levels, values, size,
              [=](Index /*at*/, Vec<T> level) { return with_sign<T>(size_for<T>(magnitude<T>(level)) * step, level); });
}

} // namespace
} // namespace htcore::simd
