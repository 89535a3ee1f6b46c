// A small matrix times the slabs of a panel. Every output sums its terms in the order of `kRun`,
// whatever the vector width or the tile, so all instruction sets give the same bits.
#pragma once

#include "htcore/kernels/simd/vector.hpp"

namespace htcore::simd {
namespace {

// Vectors side by side in a register tile of that many outputs. They may come from different slabs.
constexpr int kMostAcross = 4;
constexpr int across_for(int down) {
  const int fitting = down <= 4 ? 3 : 2; // in 16 registers
  return kRegisters >= 32 || down <= 2 ? kMostAcross : fitting;
}

template <class T> struct Strip {
  const T *in[kMostAcross];
  T *out[kMostAcross];
  Index after;
};

template <class T, int Down, int Across>
HTCORE_INLINE void contract_tile(const Strip<T> &strip, Index row, Index terms, const T *matrix, Index output,
                                 Ahead &ahead) {
  Vec<T> sums[Down][Across] = {};
  const Index after = strip.after;
  const T *const end = matrix + (terms * Down);
  Index at = row * after;
  do {
    fetch(ahead, ahead.per_turn);
    Vec<T> values[Across];
    HTCORE_UNROLL
    for (int j = 0; j < Across; ++j) {
      values[j] = load(strip.in[j] + at);
    }
    HTCORE_UNROLL
    for (int i = 0; i < Down; ++i) {
      const Vec<T> factor = splat(matrix[i]);
      HTCORE_UNROLL
      for (int j = 0; j < Across; ++j) {
        sums[i][j] = fma(factor, values[j], sums[i][j]);
      }
    }
    at += after;
    matrix += Down;
  } while (matrix != end);

  HTCORE_UNROLL
  for (int j = 0; j < Across; ++j) {
    T *const out = strip.out[j] + (output * after);
    HTCORE_UNROLL
    for (int i = 0; i < Down; ++i) {
      store(out + (i * after), row == 0 ? sums[i][j] : load(out + (i * after)) + sums[i][j]);
    }
  }
}

// The outputs in `count` nearly equal tiles: the first `taller` have `Down`, and the others one fewer.
struct Tiling {
  Index count;
  Index taller;
};

template <class T, int Down, int Across>
HTCORE_INLINE void contract_strip(const Strip<T> &strip, Index rows, const T *packed, Tiling tiling, Ahead &ahead) {
  for (Index row = 0; row < rows; row += kRun) {
    const Index terms = least(kRun, rows - row);
    Index output = 0;
    for (Index tile = 0; tile < tiling.taller; ++tile, output += Down, packed += terms * Down) {
      contract_tile<T, Down, Across>(strip, row, terms, packed, output, ahead);
    }
    if constexpr (Down > 1) {
      for (Index tile = tiling.taller; tile < tiling.count; ++tile, output += Down - 1, packed += terms * (Down - 1)) {
        contract_tile<T, Down - 1, Across>(strip, row, terms, packed, output, ahead);
      }
    }
  }
}

// Takes vectors `Across` at a time from number `done` on, and leaves the rest to narrower strips.
template <class T, int Down, int Across = across_for(Down)>
void contract_strips(const T *panel, Slabs slabs, const T *packed, Tiling tiling, T *out, Index done, Ahead &shared) {
  Ahead ahead = shared; // a copy stays in registers
  const Index outputs = (tiling.count * (Down - 1)) + tiling.taller;
  const Index per_slab = slabs.after / kLanes<T>;
  const Index vectors = slabs.before * per_slab;
  Index slab = done == 0 ? 0 : done / per_slab;
  Index column = (done - (slab * per_slab)) * kLanes<T>;
  for (; done + Across <= vectors; done += Across) {
    Strip<T> strip;
    strip.after = slabs.after;
    HTCORE_UNROLL
    for (int j = 0; j < Across; ++j) {
      strip.in[j] = panel + (slab * slabs.rows * slabs.after) + column;
      strip.out[j] = out + (slab * outputs * slabs.after) + column;
      column += kLanes<T>;
      if (column == slabs.after) {
        column = 0;
        ++slab;
      }
    }
    contract_strip<T, Down, Across>(strip, slabs.rows, packed, tiling, ahead);
  }
  shared = ahead;
  if constexpr (Across > 1) {
    if (done < vectors) {
      contract_strips<T, Down, Across - 1>(panel, slabs, packed, tiling, out, done, shared);
    }
  }
}

template <class T> void contract(const T *panel, Slabs slabs, const T *packed, Index outputs, T *out, Ahead &ahead) {
  const Index size = slabs.before * outputs * slabs.after;
  if (size == 0 || slabs.rows == 0) {
    __builtin_memset(out, 0, size * sizeof(T));
    return;
  }
  constexpr void (*kByHeight[kTile])(const T *, Slabs, const T *, Tiling, T *, Index,
                                     Ahead &) = {contract_strips<T, 1>, contract_strips<T, 2>, contract_strips<T, 3>,
                                                 contract_strips<T, 4>, contract_strips<T, 5>, contract_strips<T, 6>};
  const Index tiles = (outputs + kTile - 1) / kTile;
  const Index shorter = (outputs - 1) / tiles;
  kByHeight[shorter](panel, slabs, packed, {tiles, outputs - (tiles * shorter)}, out, 0, ahead);
}

} // namespace
} // namespace htcore::simd
