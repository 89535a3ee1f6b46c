// Products of dense matrices, split over our pool.
#pragma once

#include "htcore/support/blas.hpp"
#include "htcore/support/pool.hpp"
#include "htcore/support/view.hpp"

namespace htcore {

// c = alpha op(a) op(b) + beta c, with each set of vectors as the columns of a matrix.
template <class T, class A, class B>
void multiply(T alpha, char op_a, Vectors<A> a, char op_b, Vectors<B> b, T beta, Vectors<T> c, int threads) {
  const Index inner = op_a == 'N' ? a.count : a.length;
  // A BLAS call has its own set-up to repay.
  const int parts = threads_for(static_cast<double>(c.size()) * static_cast<double>(inner) / 4, threads);
  parallel_for(parts, parts, [&](Index part) {
    const Range rows = c.length > c.count ? share_of(c.length, parts, part) : Range{0, c.length};
    const Range columns = c.length > c.count ? Range{0, c.count} : share_of(c.count, parts, part);
    blas::Calls<T>::gemm(op_a, op_b, rows.count, columns.count, inner, alpha,
                         op_a == 'N' ? a.data + rows.first : a[rows.first], a.length,
                         op_b == 'N' ? b[columns.first] : b.data + columns.first, b.length, beta,
                         c[columns.first] + rows.first, c.length);
  });
}

} // namespace htcore
