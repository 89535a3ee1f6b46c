// The inner loop of reducing a symmetric matrix to a tridiagonal one.
#pragma once

#include "htcore/kernels/simd/vector.hpp"

namespace htcore::simd {
namespace {

// Updates and multiplies `kTogether` columns from `first` on, reading and writing each value once.
template <class T, int kTogether> HTCORE_INLINE void reflect_columns(const Reflection<T> &step, Index first) {
  const Index diagonal = first / kLanes<T> * kLanes<T>;
  T *const columns = step.matrix + (first * step.pitch);
  Vec<T> dots[kTogether] = {};
  Vec<T> v_at[kTogether];
  Vec<T> w_at[kTogether];
  Vec<T> u_at[kTogether];
  HTCORE_UNROLL
  for (int j = 0; j < kTogether; ++j) {
    v_at[j] = splat(-step.v[first + j]);
    w_at[j] = splat(-step.w[first + j]);
    u_at[j] = splat(step.u[first + j]);
  }
  for (Index row = diagonal; row < step.size; row += kLanes<T>) {
    const Vec<T> v = load(step.v + row);
    const Vec<T> w = load(step.w + row);
    const Vec<T> u = load(step.u + row);
    Vec<T> product = load(step.product + row);
    HTCORE_UNROLL
    for (int j = 0; j < kTogether; ++j) {
      T *const place = columns + (j * step.pitch) + row;
      const Vec<T> value = fma(w, v_at[j], fma(v, w_at[j], load(place)));
      store(place, value);
      dots[j] = fma(value, u, dots[j]);
      product = fma(value, u_at[j], product);
    }
    // A block on the diagonal is stored whole, so it has no mirror image to stand for.
    if (row != diagonal) {
      store(step.product + row, product);
    }
  }
  sum_lanes<T, kTogether>(dots);
  HTCORE_UNROLL
  for (int j = 0; j < kTogether; ++j) {
    step.dots[first + j] = dots[0][j];
  }
}

template <class T> void reflect(const Reflection<T> &given, Index from, Index part, Index parts) {
  constexpr int kTogether = least(kRegisters >= 32 ? 4 : 2, kLanes<T>);
  const Reflection<T> step = given;
  for (Index block = part * kLanes<T>; block < step.size; block += parts * kLanes<T>) {
    for (Index first = block; first < block + kLanes<T>; first += kTogether) {
      if (first + kTogether > from) {
        reflect_columns<T, kTogether>(step, first);
      }
    }
  }
}

} // namespace
} // namespace htcore::simd
