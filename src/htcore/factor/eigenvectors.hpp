#pragma once

#include "htcore/factor/truncation.hpp"

namespace htcore {

// The leading eigenvectors of the part of a Gram matrix outside an orthonormal basis, computed in T.
// They are orthonormal, also to the basis, to float64 rounding.
template <class T>
Truncation leading_eigenvectors(Vectors<const double> gram, Vectors<const double> basis, Limits limits, int threads);

} // namespace htcore
