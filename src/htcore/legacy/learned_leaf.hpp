// The matrix of a learned leaf, from its stored whole numbers.
#pragma once

#include "htcore/legacy/leaf.hpp"

namespace htcore::legacy {

// Row j of `levels` gives basis vector j in the coordinates of the cosines that are left, and a Householder reflection
// then takes one of those away. So it ends in j zeros, and needs no step. With no rows, the result is the cosines.
Matrix learned_basis(Vectors<const double> levels);

} // namespace htcore::legacy
