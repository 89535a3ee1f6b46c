// One trip through memory. Panel by panel, in cache: conversion, norms, contractions and a reduction.
#pragma once

#include "htcore/kernels/contract.hpp"
#include "htcore/kernels/tally.hpp"
#include "htcore/support/view.hpp"

#include <vector>

namespace htcore {

template <class T> struct Pass {
  // A contraction, or the reduction if `contraction` is null, of the middle of a column's (before, rows, after).
  struct Stage {
    const Contraction<T> *contraction;
    simd::Slabs slabs;
  };

  // A column is made of axes [first, last) of a sample, which become axes [first, last_out) of `shape_out`.
  int first = 0;
  int last = 0;
  int last_out = 0;
  Shape shape_out;
  std::vector<Stage> stages;
  Index most_rows = 1;

  [[nodiscard]] bool only_reduces() const { return stages.size() == 1 && stages[0].contraction == nullptr; }

  // `out` may be null.
  void run(const View &in, const View *out, const Tally<T> &tally, int threads) const;
};

} // namespace htcore
