// A symmetric matrix as Q T Q^T, with T tridiagonal and Q a product of Householder reflections.
// This is most of an eigenproblem's time: 4/3 n^3 flops on a matrix that is read n times. Unlike LAPACK's,
// each step makes one trip through the matrix, and threads share it so that it stays in their caches.
#pragma once

#include "htcore/support/view.hpp"
#include "htcore/support/workspace.hpp"

#include <vector>

namespace htcore {

template <class T> class Tridiagonal {
public:
  // The matrix's values should be at most about 1, so that their squares are safe.
  Tridiagonal(Vectors<const T> matrix, int threads);

  // Multiplies each vector by Q.
  void apply(Vectors<T> vectors, int threads) const;

  std::vector<T> diagonal;
  std::vector<T> beside;

private:
  Index size_;
  Index pitch_;
  Workspace<T> reflectors_; // as LAPACK keeps them
  std::vector<T> tau_;
};

} // namespace htcore
