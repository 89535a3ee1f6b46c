// Orthonormal bases from vectors of whole numbers, in float64 and in one order, so that every reader gets the same
// bits.
#pragma once

#include "htcore/coding/leaf.hpp"

namespace htcore::coding {

// Gram-Schmidt, twice over, for the vectors from `first` on. Returns the least share of its norm that one kept;
// a vector that kept next to none becomes zeros.
double orthonormalise_in_order(Vectors<double> vectors, Index first);

// A learned leaf. Row j of `levels` gives basis vector j in the coordinates of the cosines that are left, and a
// Householder reflection then takes one of those away. So it has j zeros at its end, and needs no step.
Matrix learned_basis(Vectors<const double> levels);

// The levels for the leading `wanted`, orthonormal vectors over the cosines, each rounded to its own step.
Matrix learned_levels(Vectors<const double> wanted, const double *steps);

} // namespace htcore::coding
