// Inner products of a panel's rows, a register tile of them at a time.
#pragma once

#include "htcore/kernels/simd/vector.hpp"

namespace htcore::simd {
namespace {

constexpr int kGramRows = 4;
constexpr int kGramColumns = kRegisters >= 32 ? 4 : 2;

// Rows past the last repeat it; their products are never read.
template <class T>
HTCORE_INLINE void gram_tile(const T *panel, Slabs slabs, Index row, Index column, double *tile, Ahead &ahead) {
  constexpr int kSize = kGramRows * kGramColumns;
  const T *left[kGramRows];
  const T *right[kGramColumns];
  HTCORE_UNROLL
  for (int i = 0; i < kGramRows; ++i) {
    left[i] = panel + (least(row + i, slabs.rows - 1) * slabs.after);
  }
  HTCORE_UNROLL
  for (int j = 0; j < kGramColumns; ++j) {
    right[j] = panel + (least(column + j, slabs.rows - 1) * slabs.after);
  }

  Vec<T> sums[kSize] = {};
  for (Index slab = 0; slab < slabs.before; ++slab) {
    const Index first = slab * slabs.rows * slabs.after;
    for (Index at = first; at < first + slabs.after; at += kLanes<T>) {
      fetch(ahead, ahead.per_turn);
      Vec<T> values[kGramColumns];
      HTCORE_UNROLL
      for (int j = 0; j < kGramColumns; ++j) {
        values[j] = load(right[j] + at);
      }
      HTCORE_UNROLL
      for (int i = 0; i < kGramRows; ++i) {
        const Vec<T> value = load(left[i] + at);
        HTCORE_UNROLL
        for (int j = 0; j < kGramColumns; ++j) {
          sums[(i * kGramColumns) + j] = fma(value, values[j], sums[(i * kGramColumns) + j]);
        }
      }
    }
  }

  constexpr int kGroup = least(kSize, kLanes<T>);
  HTCORE_UNROLL
  for (int at = 0; at < kSize; at += kGroup) {
    sum_lanes<T, kGroup>(sums + at);
    add_to<T, kGroup>(tile + at, sums[at]);
  }
}

template <class T> void gram(const T *panel, Slabs slabs, double *tiles, Ahead &shared) {
  // A band of rows stays in the first cache while the others stream past it.
  constexpr Index kBand = 12;
  // So do a few slabs at a time, which also keep float32 sums short.
  const Index group = 1 + (32 * kLanes<T> / (slabs.after + 1));
  Ahead ahead = shared; // a copy stays in registers
  for (Index slab = 0; slab < slabs.before; slab += group) {
    const T *const first = panel + (slab * slabs.rows * slabs.after);
    const Slabs part{least(group, slabs.before - slab), slabs.rows, slabs.after};
    for (Index band = 0; band < slabs.rows; band += kBand) {
      const Index end = least(band + kBand, slabs.rows);
      for (Index column = 0; column < end; column += kGramColumns) {
        for (Index row = column < band ? band : column / kGramRows * kGramRows; row < end; row += kGramRows) {
          gram_tile(first, part, row, column, tiles + (row * (row + kGramRows) / 2) + (column * kGramRows), ahead);
        }
      }
    }
  }
  shared = ahead;
}

} // namespace
} // namespace htcore::simd
