// Inner products of a panel's rows, a register tile of them at a time.
#pragma once

#include "htcore/kernels/simd/vector.hpp"

namespace htcore::simd {
namespace {

constexpr int kGramRows = 4;
constexpr int kGramColumns = kRegisters >= 32 ? 4 : 2;

// Rows past the last repeat it; their products are never read.
template <class T> HTCORE_INLINE void gram_tile(const T *panel, Slabs slabs, Index row, Index column, double *tile) {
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

template <class T> void gram(const T *panel, Slabs slabs, double *tiles) {
  // A few slabs at a time stay in the first cache, and keep float32 sums short.
  const Index slab_size = slabs.rows * slabs.after;
  const Index group = 1 + (64 * kLanes<T> / (slabs.after + 1));
  for (Index slab = 0; slab < slabs.before; slab += group) {
    const Slabs part{least(group, slabs.before - slab), slabs.rows, slabs.after};
    double *tile = tiles;
    for (Index row = 0; row < slabs.rows; row += kGramRows) {
      for (Index column = 0; column < least(row + kGramRows, slabs.rows); column += kGramColumns) {
        gram_tile(panel + (slab * slab_size), part, row, column, tile);
        tile += static_cast<Index>(kGramRows) * kGramColumns;
      }
    }
  }
}

} // namespace
} // namespace htcore::simd
