// The legacy decoder's share of what each instruction set provides. Types and constants only, as in kernels/simd.
//
// Nothing adds across lanes, so every vector width gives the same bits.
#pragma once

#include "htcore/support/index.hpp"

#include <type_traits>

namespace htcore::simd {

// Magnitudes are summed and flagged in groups of this many, and the coder's rows are padded to whole groups.
constexpr Index kGroup = 16;

// Classes of guesses are quarters of octaves, from 2^-10 up. From a guess of 4 on, each octave leaves one
// more low bit uncoded; from 32 on, the octaves share their tables.
constexpr float kLeastGuess = 0x1p-10F;
constexpr int kFirstClass = 117 << 2; // its float32's leading bits
constexpr int kLastClass = (179 << 2) - kFirstClass;
constexpr int kFirstShifted = 48;
constexpr int kTables = kFirstShifted + 16;
constexpr int kSymbols = 16;

// A level stands for the mean of the values that get it, which lies this much nearer to zero.
constexpr float kOffsetOfOne = -0.15625F;
constexpr float kOffsetOfOthers = 0.03125F;

// A level's index, times two, plus one if it is negative.
template <class T> using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;

struct Term {
  const float *row;
  float weight;
};

template <class T> struct LevelKernels {
  void (*dequantise)(const T *levels, Index size, T step, T *values);

  // Also writes the magnitudes, padded with zeros to a whole group. Without `states`, a level is its own index.
  void (*to_levels)(const Word<T> *words, Index size, const std::int32_t *states, T *levels, float *magnitudes);
  // Moves the states on by the parities of the indices.
  void (*advance_trellis)(const Word<T> *words, Index pitch, std::int32_t *states);

  // (left, right) = (cosine left - sine right, cosine right + sine left), on whole vectors.
  void (*rotate)(T *left, T *right, Index size, T cosine, T sine);
};

struct Legacy {
  LevelKernels<float> f32;
  LevelKernels<double> f64;
  // On whole groups.
  void (*mix)(const Term *terms, int count, Index pitch, float *sums);
  void (*spread)(float *below, const float *beside, const float *band, Index pitch, Index period);
  void (*blend)(float *mean, const float *row, Index pitch, float rate);
  // The table of each guess and state, times 256, plus its shift.
  void (*classify)(const float *guesses, const std::int32_t *states, Index pitch, std::int32_t *choices);
};

} // namespace htcore::simd
