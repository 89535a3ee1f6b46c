#include "htcore/factor/eigenvectors.hpp"

#include "htcore/factor/dense.hpp"
#include "htcore/factor/tridiagonal.hpp"

#include <algorithm>
#include <numeric>

namespace htcore {
namespace {

template <class T> struct Matrix {
  Matrix(Index count, Index length) : storage(count * length), vectors{storage.data(), count, length} {}

  Workspace<T> storage;
  Vectors<T> vectors;
};

template <class T> void convert(Vectors<const double> from, double factor, Vectors<T> to, int threads) {
  const int parts = threads_for(16.0 * static_cast<double>(to.size()), threads);
  parallel_for(parts, parts, [&](Index part) {
    const Range mine = share_of(to.count, parts, part);
    std::transform(from[mine.first], from[mine.first + mine.count], to[mine.first],
                   [factor](double value) { return static_cast<T>(value * factor); });
  });
}

template <class T> double trace_of(Vectors<T> matrix) {
  double trace = 0;
  for (Index at = 0; at < matrix.count; ++at) {
    trace += matrix[at][at];
  }
  return trace;
}

// G becomes (I - U U^T) G (I - U U^T) = G - U W^T - W U^T, with W = G U - U (U^T G U) / 2.
template <class T> void deflate(Vectors<T> gram, Vectors<const double> given, int threads) {
  const Index n = gram.length;
  const Matrix<T> u(given.count, n);
  const Matrix<T> w(given.count, n);
  const Matrix<T> inner(given.count, given.count);
  const Matrix<T> half(n, n);
  convert(given, 1, u.vectors, threads);
  multiply<T>(1, 'N', gram, 'N', u.vectors, 0, w.vectors, threads);
  multiply<T>(1, 'T', u.vectors, 'N', w.vectors, 0, inner.vectors, threads);
  multiply<T>(-0.5, 'N', u.vectors, 'N', inner.vectors, 1, w.vectors, threads);
  multiply<T>(1, 'N', u.vectors, 'T', w.vectors, 0, half.vectors, threads);
  constexpr Index kBand = 16;
  parallel_for(ceil_div(n, kBand), threads_for(16.0 * static_cast<double>(n * n), threads), [&](Index band) {
    for (Index j = 0; j < n; ++j) {
      for (Index i = band * kBand; i < std::min(n, (band + 1) * kBand); ++i) {
        gram[j][i] -= half.vectors[j][i] + half.vectors[i][j];
      }
    }
  });
}

} // namespace

template <class T>
Truncation leading_eigenvectors(Vectors<const double> gram, Vectors<const double> basis, Limits limits, int threads) {
  const Index n = gram.length;
  const double trace = trace_of(gram);
  if (!(trace > 0)) {
    return Truncation::choose({}, 0, limits, n);
  }
  const Matrix<T> matrix(n, n);
  convert(gram, 1 / trace, matrix.vectors, threads);
  if (basis.count > 0) {
    deflate(matrix.vectors, basis, threads);
  }
  if (const double outside = std::max(trace_of(matrix.vectors), 0.0) * trace; outside <= limits.allowance) {
    return Truncation::choose({}, outside, limits, n);
  }
  Tridiagonal<T> reduced({matrix.vectors.data, n, n}, threads);
  blas::Calls<T>::stedc(n, reduced.diagonal.data(), reduced.beside.data(), matrix.vectors.data);
  std::vector<double> energies(n - basis.count);
  for (Index at = 0; at < n - basis.count; ++at) {
    energies[at] = std::max<double>(reduced.diagonal[n - 1 - at], 0) * trace;
  }
  Truncation kept = Truncation::choose(energies, 0, limits, n);
  const Index count = kept.vectors.count;
  reduced.apply({matrix.vectors[n - count], count, n}, threads);
  for (Index at = 0; at < count; ++at) {
    std::copy_n(matrix.vectors[n - 1 - at], n, kept.vectors[at]);
  }
  return kept;
}

template Truncation leading_eigenvectors<float>(Vectors<const double>, Vectors<const double>, Limits, int);
template Truncation leading_eigenvectors<double>(Vectors<const double>, Vectors<const double>, Limits, int);

} // namespace htcore
