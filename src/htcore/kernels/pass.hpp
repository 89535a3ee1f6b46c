// One trip through memory. Panel by panel, in cache: conversion, norms, contractions and a reduction.
#pragma once

#include "htcore/kernels/contract.hpp"
#include "htcore/kernels/reduction.hpp"
#include "htcore/support/view.hpp"

#include <vector>

namespace htcore {

// What a pass gathers on its way. Each may be null; the arrays have a number for each sample.
template <class T> struct Tally {
  double *energy_in = nullptr; // squared norms are added to these
  double *energy_out = nullptr;
  Reduction<T> *reduction = nullptr;
  const double *weights = nullptr; // multiply the samples for the reduction only
};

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

  // `out` may be null.
  void run(const View &in, const View *out, const Tally<T> &tally, int threads) const;
};

} // namespace htcore
