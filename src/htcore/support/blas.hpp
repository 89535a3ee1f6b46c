// The one table of BLAS and LAPACK calls. Matrices are column-major, and sizes are checked as they narrow.
#pragma once

#include "htcore/support/index.hpp"

#include <string>

namespace htcore::blas {

// The first call loads the library, which reading a file never needs. That must not overlap a fork,
// so the bindings call this while they hold the GIL.
void load();
std::string describe();

template <class T> struct Calls {
  // c = alpha op(a) op(b) + beta c
  static void gemm(char op_a, char op_b, Index m, Index n, Index k, T alpha, const T *a, Index lda, const T *b,
                   Index ldb, T beta, T *c, Index ldc);
  // The upper triangle of c = a^T a + beta c, for a k x n matrix a.
  static void syrk(Index n, Index k, const T *a, Index lda, T beta, T *c, Index ldc);
  // b = b r^-1, for an upper triangular r.
  static void trsm(Index m, Index n, const T *r, Index ldr, T *b, Index ldb);
  // a = r^T r in the upper triangle. False if a is not positive definite.
  static bool potrf(Index n, T *a);
  // P^T a P = l l^T in the lower triangle, until no pivot exceeds `tolerance`. Returns l's columns; pivots count
  // from 1.
  static Index pstrf(Index n, T *a, int *pivots, T tolerance);
  // Replaces the m x n matrix a, m >= n, by the Q of its QR factorisation.
  static void qr(Index m, Index n, T *a);
  // Replaces the upper triangular n x n matrix r by the R of r stacked on the m x n matrix b, which is destroyed.
  static void tpqrt(Index m, Index n, T *r, T *b, Index ldb);
  // The eigenvectors of a tridiagonal matrix, whose diagonal becomes their ascending values.
  static void stedc(Index n, T *diagonal, T *beside, T *vectors);
  // c = Q c, for an m x n matrix c and the k reflectors of a QR factorisation.
  static void ormqr(Index m, Index n, Index k, T *reflectors, Index ldr, const T *tau, T *c, Index ldc);
  // The thin SVD of the m x n matrix a, by gesdd, or by gesvd if that does not converge.
  static void svd(Index m, Index n, const T *a, T *values, T *u, T *vt);
};

} // namespace htcore::blas
