// Statistics and scaling of each field of each sample, in float64, for arrays (samples, fields, ...).
// A few flops for each value, which is read once.
#pragma once

#include "htcore/support/view.hpp"

namespace htcore {

// x becomes (x * inner + shift) * outer, rounding each time: part of the file format.
// Two factors let one be a power of two that keeps the rest in range.
struct Affine {
  double inner;
  double shift;
  double outer;
};

// Writes each field's minimum and maximum, which are NaN if any value is not finite.
void extremes(const View &in, double *pairs, int threads);
// Writes each field's sum and sum of squares of map(in), less map(other) if that is given.
void moments(const View &in, const View *other, const Affine *maps, double *pairs, int threads);
// out = map(in), kept within the finite numbers of its type. `out` may be `in`.
void rescale(const View &in, const Affine *maps, const View &out, int threads);

} // namespace htcore
