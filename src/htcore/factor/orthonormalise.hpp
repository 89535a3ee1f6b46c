#pragma once

#include "htcore/support/view.hpp"

namespace htcore {

// Makes `fresh` orthonormal, and orthogonal to the orthonormal `basis`, to float64 rounding. Each leading
// set of its vectors keeps its span outside the basis. False if they have nothing outside it.
bool orthonormalise(Vectors<double> fresh, Vectors<const double> basis, int threads);

} // namespace htcore
