// What each instruction set provides. The units include this, so it holds types and constants only.
//
// All arithmetic runs on panels: (rows x width) blocks of an unfolding, row-major and in cache, whose
// width is a whole number of vectors. Lanes run along columns, so no kernel has a ragged edge.
#pragma once

#include "htcore/support/index.hpp"

namespace htcore::simd {

// A contraction sums runs of this many terms by fused multiply-adds from zero, then adds the runs in
// order. This defines the bits of every stored value: changing it breaks the file format.
constexpr Index kRun = 128;
// A packed matrix has its output rows in tiles of at most this many.
constexpr Index kTile = 6;
// The widest vector, in values; buffers are padded by it.
constexpr Index kMostLanes = 16;

// A panel seen as (before, rows, after).
struct Slabs {
  Index before;
  Index rows;
  Index after;
};

// `count` lines of `length` values in an array. Offsets and the stride within a line are in bytes.
struct Lines {
  char *base;
  const Index *offsets;
  Index count;
  Index length;
  Index stride;
};

struct Stretch {
  const char *begin;
  const char *end;
};

// The memory that the next panel needs. Kernels ask for a little of it in each turn of their inner
// loops, so that memory works all the time. Asking faster than it answers would stall them.
struct Ahead {
  Stretch now{};
  const Stretch *next = nullptr;
  const Stretch *end = nullptr;
  Index per_line = 0; // bytes for each cache line that is gathered
  Index per_turn = 0; // and for each turn of arithmetic
};

// One step of tridiagonalisation: matrix -= v w^T + w v^T, then matrix u = product + dots.
// The matrix is column-major, with its lower triangle in square blocks of a vector's length.
template <class T> struct Reflection {
  T *matrix;
  Index size; // a whole number of vectors
  Index pitch;
  const T *v;
  const T *w;
  const T *u;
  T *product; // added to
  T *dots;
};

// NOLINTBEGIN(modernize-avoid-c-arrays): std::array would put library code in the units
template <class T> struct Kernels {
  Index lanes;
  Index flops_per_turn;    // of the inner loops, roughly
  Index gram_tile_columns; // a Gram tile has 4 rows

  // Convert lines to or from rows that are `pitch` values apart.
  void (*gather[kScalars])(const Lines &lines, T *rows, Index pitch, Ahead &ahead);
  void (*scatter[kWritableScalars])(const Lines &lines, const T *rows, Index pitch);
  // The same, with each line as a column of a panel. A line has at least a vector of values, or
  // spills into up to a vector of what follows it. Their count is a whole number of vectors.
  void (*gather_columns[kWritableScalars])(const Lines &lines, T *panel, Index width, Ahead &ahead);
  void (*scatter_columns[kWritableScalars])(const Lines &lines, const T *panel, Index width);

  // out (before, outputs, after) = matrix (outputs x rows) times each slab.
  void (*contract)(const T *panel, Slabs slabs, const T *packed, Index outputs, T *out, Ahead &ahead);
  // Adds the Gram matrix of the slabs' rows to `tiles`: those on or below the diagonal, row by row.
  void (*gram)(const T *panel, Slabs slabs, double *tiles, Ahead &ahead);
  void (*clear_columns)(T *panel, Index rows, Index width, Index from); // and all of the vector that `from` is in
  void (*column_squares)(const T *panel, Index rows, Index width, double *sums);
  void (*scale_columns)(T *panel, Index rows, Index width, const T *factors);

  // For the columns from `from` on, in every `parts`th block.
  void (*reflect)(const Reflection<T> &step, Index from, Index part, Index parts);
  void (*fetch_rest)(const Ahead &ahead);

  // These run on to the end of the last vector.
  void (*subtract)(T *values, const T *other, Index size);
  // (value * inner + shift) * outer, within +-most.
  void (*affine)(T *values, Index size, T inner, T shift, T outer, T most);
  // The minimum and maximum, or NaN if a value is not finite.
  void (*extremes)(const T *values, Index size, T *pair);
  // The sum and the sum of squares.
  void (*moments)(const T *values, Index size, T *pair);
};

// NOLINTEND(modernize-avoid-c-arrays)

struct Codec;
struct Legacy;

struct Table {
  Kernels<float> f32;
  Kernels<double> f64;
  const Legacy *legacy;
  const Codec *codec;
};

} // namespace htcore::simd
