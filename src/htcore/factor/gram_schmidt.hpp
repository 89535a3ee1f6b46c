// Gram-Schmidt in float64, in a fixed order and without BLAS. Stored bases are decoded with it, so every bit of its
// result is part of the file format.
#pragma once

#include "htcore/support/view.hpp"

namespace htcore {

// Term i goes to partial sum i mod 8, and those are added pairwise.
double ordered_dot(const double *a, const double *b, Index size);

void add_multiple(double *to, double factor, const double *vector, Index size);

// In place, in two passes, for the vectors from `first` on. A vector that keeps under 2^-20 of its norm becomes zeros.
// Returns the least share of its norm that one kept.
double orthonormalise_in_order(Vectors<double> vectors, Index first);

} // namespace htcore
