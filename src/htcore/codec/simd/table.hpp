// The chunk codec's kernels. The units include this, so it holds types and constants only.
//
// Every kernel gives the same bits at every vector width: a sum has kSpan partial sums, whatever the CPU.
// Kernels may read kSlack values past the end of an array, and write there where that is stated.
#pragma once

#include "htcore/support/index.hpp"

namespace htcore::simd {

constexpr Index kSpan = 16;
constexpr Index kSlack = 64;

constexpr int kRansLanes = 32;
constexpr int kRansTables = 16;
constexpr int kRansSymbols = 8;
constexpr int kRansBits = 12; // of a probability
constexpr std::uint32_t kLeastState = 1U << 16U;
// A key is kRansSymbols * table + symbol, or this one for a value that is not coded.
constexpr int kSkippedKey = kRansTables * kRansSymbols;
// Added to every context, so that its exponent and first mantissa bit count the tables from 0.
constexpr float kContextFloor = 0.029296875F;

// Of the context that a group of values shares.
constexpr int kLargestGroupCode = 64;

constexpr Index kLongestLeaf = 256;
constexpr int kTrellisStates = 8;
constexpr Index kFilterTaps = 26;
constexpr int kOctaveBins = 4;
constexpr int kStepBins = 32 * kOctaveBins; // for steps from 2^-8 to 2^24

// NOLINTBEGIN(modernize-avoid-c-arrays)

// Sixteen 16-bit entries, in the forms that the instruction sets look up.
struct alignas(kCacheLine) Lookup {
  std::uint16_t entries[32]; // the last 16 are 0
  std::uint8_t low[16];
  std::uint8_t high[16];
};

struct RansReader {
  alignas(kCacheLine) std::uint32_t states[kRansLanes];
  // For symbols s from 1: 8 * (the counts of s and all later symbols) - s, in each table.
  Lookup edges[kRansSymbols - 1];
  std::uint32_t twice[kRansTables][kRansSymbols]; // by table, each edge in both halves
  Index lanes;
  const std::uint8_t *next, *end; // 256 bytes past `end` can be read
  const std::uint32_t *escape, *last_escape;
};

struct RansWriter {
  alignas(kCacheLine) std::uint32_t states[kRansLanes];
  std::uint32_t slots[256];               // by key: first slot + 65536 * count. Lanes past a run look up any byte
  float reciprocals[kSkippedKey + kSpan]; // of the counts
  Index lanes;
  std::uint8_t *first; // moves down; 32 bytes below it may be overwritten
};

// What the writer needs of each value: key + 256 * (number of plain bits), and those bits.
struct Tokens {
  std::uint16_t *keys;
  std::uint32_t *bits;
  std::uint32_t *escapes;
};

// Rows in which each group of kRansLanes values shares a context. Its code is 0 if they are all 0.
struct Groups {
  const std::int32_t *values, *codes;
  Index rows, length;
};

// Rows whose values are summed, place by place. Contexts take at most four.
template <class T> struct Neighbours {
  const T *rows[8];
  int count;
};

// An orthonormal transform of one axis: rotations across the edges of its blocks, and a matrix for each block.
struct LeafView {
  Index size, blocks, frequencies, overlap;
  Index pitch; // of the matrices, a multiple of 8
  const float *cosines, *sines;
  // For the first block, the longer and the shorter inner ones, and the last.
  const float *forward[4]; // [position][frequency]
  const float *inverse[4]; // [frequency][position]
};

// Strides between the lines of a leaf's coefficients.
struct Strides {
  Index frequency, block;
};

struct Stencil {
  Index offsets[256];
  std::int32_t weights[256];
  int taps;
};

// Rows whose weighted sum predicts another.
struct Taps {
  const float *rows[kFilterTaps];
  float weights[kFilterTaps];
  int count;
};

// Sums over coefficients, in multiples of the step.
struct CoefficientSums {
  float values, bits, squared_error, nonzero, excess;
};

// By the step at which a coefficient becomes 0.
struct StepHistogram {
  float counts[kStepBins];
  float squares[kStepBins];
};

// The trellis in one row.
struct TrellisRow {
  std::int32_t odd_states;                // a bit for each state that has the odd quantiser
  std::int32_t change;                    // the bits of the state that an odd index flips
  std::int32_t pairs[kTrellisStates / 2]; // one of each two states that lead to each other; the even quantiser's first
};

// In quanta. The pairs are for levels of size 1, and for larger ones.
struct LevelSums {
  double squared_error, counts[2], excess[2];
};

// Level q stands for sign(q) * (|q| + bias) * quantum.
struct Dequantiser {
  float quantum, bias, bias_of_one;
};

// A decoded value is clamp(x * unit + centre).
struct Scale {
  double unit, centre, low, high;
};

// A logarithmic grid: `even_levels` up to `start`, which is 2^exponent; then `per_octave` in each octave up to the
// value `knee`; and from there on one for each `step`.
struct Compander {
  double per_octave, even_levels, start, exponent, knee_level, knee, step;
};

// Whether all values are whole numbers up to 2^50.
enum class Wholeness : std::uint8_t { none, all, with_negative_zeros };

template <class T> struct ValueKernels {
  // False if a value is not finite.
  bool (*extremes)(const T *values, Index size, T *pair);
  Wholeness (*wholeness)(const T *values, Index size);
  // The sum and the sum of squares of (x - pivot) * factor.
  void (*moments)(const T *values, Index size, double pivot, double factor, double *pair);
  double (*squared_error)(const T *given, const T *decoded, Index size, double factor);
  void (*to_levels)(const T *values, Index size, double factor, std::int32_t *levels);
  void (*from_levels)(const std::int32_t *levels, Index size, const Scale &scale, T *values);
  void (*to_floats)(const T *values, Index size, double centre, double factor, float *floats);
  void (*from_floats)(const float *floats, Index size, const Scale &scale, T *values);
  // To unrounded levels of a logarithmic grid, and from whole ones. Of the scale, only the clamp is used.
  void (*compress)(const T *values, Index size, const Compander &grid, double *places);
  void (*expand)(const double *places, Index size, const Compander &grid, const Scale &scale, T *values);
  bool (*is_pointwise_within)(const T *given, const T *decoded, Index size, double rtol, double floor, double limit);
  // Flags the zeros, and the values whose sign has turned.
  void (*find_sign_changes)(const T *given, const T *decoded, Index size, std::uint8_t *flags);
};

struct Codec {
  std::uint32_t (*crc32c)(const std::uint8_t *bytes, Index size);
  ValueKernels<float> f32;
  ValueKernels<double> f64;

  // A negative context marks a value that is not coded, and is 0. These three write past the end, and the first returns
  // the number of escapes.
  Index (*tokenise)(const std::int32_t *values, const float *contexts, Index size, const Tokens &tokens);
  void (*read_values)(RansReader &reader, const float *contexts, Index size, std::int32_t *values);
  // From the rows' sums at each place, and at the two beside it.
  void (*contexts)(const Neighbours<float> &rows, Index size, float middle, float side, float least, float *contexts);
  // The codes of `Groups`. Writes past the end.
  void (*group_codes)(const std::int32_t *values, Index rows, Index length, std::int32_t *codes);
  // Adds the symbols of one group in every `stride` to the counts of their keys.
  void (*count_symbols)(const Groups &groups, Index stride, std::int32_t *counts);
  // The escapes end at `escapes`, and it returns the first.
  std::uint32_t *(*write_groups)(RansWriter &writer, const Groups &groups, std::uint32_t *escapes);
  // Writes past the end.
  void (*read_groups)(RansReader &reader, const std::int32_t *codes, Index rows, Index length, std::int32_t *values);
  // The last token first.
  void (*write_tokens)(RansWriter &writer, const Tokens &tokens, Index size);
  // Makes those contexts negative.
  void (*mark_skipped)(const std::uint8_t *skipped, Index size, float *contexts);
  // The sums of the neighbours, of the magnitudes, and of the magnitudes up to 1.
  void (*row_sums)(const Neighbours<float> &rows, const std::int32_t *values, Index size, float *sums);
  // Writes zeros past the end. A magnitude counts `scale` times. Unless `skipping`, no context is negative.
  void (*blend)(const float *contexts, const std::int32_t *values, Index size, float keep, float scale, bool skipping,
                float *blended);
  // One past the last value that is not 0.
  Index (*extent)(const std::int32_t *values, Index size);

  // Along the middle axis of (outer, size, inner), from index `first` on; modulo 2^32.
  void (*difference)(std::int32_t *values, Index outer, Index size, Index inner, Index first);
  void (*accumulate)(std::int32_t *values, Index outer, Index size, Index inner, Index first);
  void (*add)(std::int32_t *values, Index size, std::int32_t constant);
  // The estimated bits of 2 * kSpan residuals.
  float (*residual_bits)(const std::int32_t *values, const Stencil &stencil, std::int32_t constant);

  // Adds the rounded prediction to the values, or subtracts it. `floats` gets the values that it is a prediction of.
  void (*filter_row)(const Taps &taps, Index size, bool adding, std::int32_t *values, float *floats);

  // Lines of `width` values along the leaf's axis, `width` apart in `values`.
  void (*forward)(const LeafView &leaf, const float *values, Index width, float *coefficients, Strides strides);
  // Reads only the first `used` frequencies.
  void (*inverse)(const LeafView &leaf, const float *coefficients, Strides strides, Index used, Index width,
                  float *values);
  // out[j] is the sum over i of matrix[i][j] * lines[i], for at most kLongestLeaf lines of a multiple of kSpan values.
  void (*combine)(const float *matrix, Index pitch, Index inputs, Index outputs, const float *lines, Index width,
                  float *out);
  // Of 32-bit values.
  void (*transpose)(const void *from, Index from_stride, Index rows, Index columns, void *to, Index to_stride);
  // The sum of the squares, or -1 as soon as a magnitude passes `limit`.
  float (*squares_below)(const float *values, Index size, float limit);
  // These two take kSpan coefficients in every `stride`.
  CoefficientSums (*coefficient_sums)(const float *coefficients, Index size, Index stride, float factor);
  void (*step_histogram)(const float *coefficients, const Neighbours<float> &near, Index size, Index stride,
                         StepHistogram &histogram);
  // These two write past the end. The first returns the squared error in steps, where `factor` is their reciprocal.
  float (*quantise)(const float *coefficients, const Neighbours<float> &near, Index size, float factor, float bias,
                    std::int32_t *levels);
  void (*dequantise)(const std::int32_t *levels, Index size, const Dequantiser &how, float *coefficients);
  // Lists the places where the two differ by more than `limit`, and returns their number. Writes past the end.
  Index (*find_misses)(const float *given, const float *decoded, Index size, float limit, std::uint32_t *places);
  // The multiples of `amount`, which is below twice the limit, that bring each decoded value within it of the given
  // one.
  void (*find_multiples)(const float *given, const float *decoded, Index size, float limit, float amount,
                         std::int32_t *multiples);
  void (*add_multiples)(const std::int32_t *multiples, Index size, float amount, float *decoded);
  // The estimated bits of each column of coefficients. Writes past the end.
  void (*column_bits)(const float *coefficients, Index rows, Index columns, float *bits);

  // The steps of filling in missing values. The second adds to each value a share of its neighbour, forwards and then
  // backwards along the middle axis of (outer, size, inner).
  void (*weigh_valid)(const float *values, const std::uint8_t *missing, Index size, float *sums, float *weights);
  void (*blur_axis)(float *values, Index outer, Index size, Index inner);
  void (*fill_with_means)(const float *sums, const float *weights, const std::uint8_t *missing, Index size,
                          float *values);

  // For one row of a trellis, which has a state for each column. These three write past the end.
  void (*trellis_contexts)(const float *given, const std::int32_t *states, const TrellisRow &row, Index size,
                           float *contexts);
  void (*to_indices)(const std::int32_t *levels, Index size, std::int32_t *indices);
  void (*from_indices)(const std::int32_t *indices, const TrellisRow &row, Index size, std::int32_t *states,
                       std::int32_t *levels);
  // The Viterbi search, in the order of its calls. `costs` has kTrellisStates for each column, and `factor` is the
  // quantum's reciprocal. The second writes past the end, and returns the squared error of what it leaves out.
  void (*start_paths)(Index size, float *costs);
  float (*extend_paths)(const float *coefficients, const Neighbours<float> &near, const TrellisRow &row, Index size,
                        float factor, float *costs, std::int32_t *decisions);
  void (*best_states)(const float *costs, Index size, std::int32_t *states);
  void (*trace_paths)(const float *coefficients, const TrellisRow &row, Index size, float factor, std::int32_t *states,
                      std::int32_t *levels, LevelSums &sums);
};

// NOLINTEND(modernize-avoid-c-arrays)

} // namespace htcore::simd
