// The part of an unfolding X outside a basis U: X - U U^T X.
// For each column: 4 rows x rank flops, and `rows` values read and written.
#pragma once

#include "htcore/support/view.hpp"

namespace htcore {

// The rows of `basis` are U's columns. Axes [first, last) of `in` count X's rows; `out` may be `in`.
template <class T> void residual(const View &in, int first, int last, MatrixView basis, const View &out, int threads);

} // namespace htcore
