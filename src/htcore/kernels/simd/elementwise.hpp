// Elementwise work on a panel.
#pragma once

#include "htcore/kernels/simd/vector.hpp"

namespace htcore::simd {
namespace {

template <class T> void clear_columns(T *panel, Index rows, Index width, Index from) {
  for (Index column = from / kLanes<T> * kLanes<T>; column < width; column += kLanes<T>) {
    for (Index row = 0; row < rows; ++row) {
      store(panel + (row * width) + column, Vec<T>{});
    }
  }
}

// The error bound rests on these sums, so at most 16 terms meet before they move to float64.
template <class T> void column_squares(const T *panel, Index rows, Index width, double *sums) {
  constexpr int kChains = 4;
  constexpr Index kTerms = 16;
  __builtin_memset(sums, 0, width * sizeof(double));
  for (Index first = 0; first < rows; first += kChains * kTerms) {
    const Index last = least(rows, first + (kChains * kTerms));
    for (Index column = 0; column < width; column += kLanes<T>) {
      Vec<T> chains[kChains] = {};
      Index row = first;
      for (; row + kChains <= last; row += kChains) {
        HTCORE_UNROLL
        for (int chain = 0; chain < kChains; ++chain) {
          const Vec<T> value = load(panel + ((row + chain) * width) + column);
          chains[chain] = fma(value, value, chains[chain]);
        }
      }
      for (; row < last; ++row) {
        const Vec<T> value = load(panel + (row * width) + column);
        chains[0] = fma(value, value, chains[0]);
      }
      add_to<T>(sums + column, (chains[0] + chains[1]) + (chains[2] + chains[3]));
    }
  }
}

template <class T> void scale_columns(T *panel, Index rows, Index width, const T *factors) {
  for (Index row = 0; row < rows; ++row, panel += width) {
    for (Index column = 0; column < width; column += kLanes<T>) {
      store(panel + column, load(panel + column) * load(factors + column));
    }
  }
}

template <class T> void subtract(T *values, const T *other, Index size) {
  for (Index at = 0; at < size; at += kLanes<T>) {
    store(values + at, load(values + at) - load(other + at));
  }
}

template <class T> void affine(T *values, Index size, T inner, T shift, T outer, T most) {
  const Vec<T> high = splat(most);
  for (Index at = 0; at < size; at += kLanes<T>) {
    Vec<T> value = ((load(values + at) * inner) + shift) * outer;
    value = value > high ? high : value;
    store(values + at, value < -high ? -high : value);
  }
}

template <class T> void extremes(const T *values, Index size, T *pair) {
  Vec<T> low = load(values);
  Vec<T> high = low;
  Vec<T> poison = {}; // zero times a value is NaN unless the value is finite
  for (Index at = 0; at < size; at += kLanes<T>) {
    const Vec<T> value = load(values + at);
    low = value < low ? value : low;
    high = value > high ? value : high;
    poison += value * T{0};
  }
  pair[0] = pair[1] = values[0];
  for (int lane = 0; lane < kLanes<T>; ++lane) {
    pair[0] = (low[lane] < pair[0] ? low[lane] : pair[0]) + poison[lane];
    pair[1] = (high[lane] > pair[1] ? high[lane] : pair[1]) + poison[lane];
  }
}

template <class T> void moments(const T *values, Index size, T *pair) {
  Vec<T> sums[2] = {};
  for (Index at = 0; at < size; at += kLanes<T>) {
    const Vec<T> value = load(values + at);
    sums[0] += value;
    sums[1] = fma(value, value, sums[1]);
  }
  sum_lanes<T, 2>(sums);
  pair[0] = sums[0][0];
  pair[1] = sums[0][1];
}

} // namespace
} // namespace htcore::simd
