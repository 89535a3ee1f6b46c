// The coder's share of what each instruction set provides. Types and constants only, as in kernels/simd.
//
// Nothing that the reader runs adds across lanes, so every vector width gives the same bits.
#pragma once

#include "htcore/support/index.hpp"

#include <type_traits>

namespace htcore::simd {

// Magnitudes are summed and flagged in groups of this many, and the coder's rows are padded to whole groups.
constexpr Index kGroup = 16;
// The trellis's rows are padded to this, the most 16-bit lanes of any vector.
constexpr Index kStrip = 32;
constexpr int kStates = 8;

// Classes of guesses are quarters of octaves, from 2^-10 up. From a guess of 4 on, each octave leaves one
// more low bit uncoded; from 32 on, the octaves share their tables.
constexpr float kLeastGuess = 0x1p-10F;
constexpr int kFirstClass = 117 << 2; // its float32's leading bits
constexpr int kLastClass = (179 << 2) - kFirstClass;
constexpr int kFirstShifted = 48;
constexpr int kTables = kFirstShifted + 16;
constexpr int kSymbols = 16;
constexpr int kLong = 31;

// A level stands for the mean of the values that get it, which lies this much nearer to zero.
constexpr float kOffsetOfOne = -0.15625F;
constexpr float kOffsetOfOthers = 0.03125F;

// The trellis's squared error, in steps, for values that are not small.
constexpr float kFineError = 0.228F;

// A level's index, times two, plus one if it is negative.
template <class T> using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;

struct Term {
  const float *row;
  float weight;
};

// Rows on their way through the trellis, `pitch` values apart.
struct Segment {
  std::int16_t *sizes;  // in 64ths of a step, less a multiple of four steps; at last the levels, likewise
  std::int16_t *prices; // of each further level; then the decisions
  std::int16_t *states; // in which each column starts; at last in which it ends
  Index rows;
  Index columns;
  Index pitch;
};

// What is known of the magnitudes around a row.
struct Surroundings {
  float *row; // with margins of a period
  float *mean;
  Index period;
};

template <class T> struct LevelKernels {
  // Into the trellis and out of it. `values` and `levels` have exactly `size` values.
  void (*enter)(const T *values, Index size, T inverse_step, Surroundings around, std::int16_t *sizes,
                std::int16_t *prices);
  T (*leave)(const T *values, Index size, T inverse_step, const std::int16_t *found, T *levels); // the squared error
  void (*dequantise)(const T *levels, Index size, T step, T *values);

  // Between levels and words. Both write the magnitudes, and zeros up to a whole group. Without `states`,
  // a level is its own index.
  void (*split)(const T *levels, Index size, bool trellis, Word<T> *words, float *magnitudes);
  void (*join)(const Word<T> *words, Index size, const std::int32_t *states, T *levels, float *magnitudes);
  // Moves the states on by the parities of the indices.
  void (*follow)(const Word<T> *words, Index pitch, std::int32_t *states);
  // For the writer: each word's place in the table that `classify` chose, and its plain bits over their number.
  // A word that needs a long code gets kLong for that number.
  void (*symbolise)(const Word<T> *words, const std::int32_t *choices, Index pitch, std::uint32_t *places,
                    std::uint32_t *plain);

  // (left, right) = (cosine left - sine right, cosine right + sine left), on whole vectors.
  void (*rotate)(T *left, T *right, Index size, T cosine, T sine);
};

struct Coding {
  LevelKernels<float> f32;
  LevelKernels<double> f64;
  void (*search)(const Segment &segment);
  // The squared error in steps, and a figure that grows as the bits do.
  void (*estimate)(const float *values, Index size, float inverse_step, float *pair);
  // On whole groups.
  void (*mix)(const Term *terms, int count, Index pitch, float *sums);
  void (*spread)(float *below, const float *beside, const float *band, Index pitch, Index period);
  void (*blend)(float *mean, const float *row, Index pitch, float rate);
  // The table of each guess and state, times 256, plus its shift.
  void (*classify)(const float *guesses, const std::int32_t *states, Index pitch, std::int32_t *choices);
};

} // namespace htcore::simd
