#include "htcore/factor/eigenvectors.hpp"

#include "htcore/factor/dense.hpp"
#include "htcore/factor/orthonormalise.hpp"
#include "htcore/factor/tridiagonal.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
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

// Leading eigenvectors of a symmetric matrix, which they overwrite. Its eigenvalues times `unit` are energies.
template <class T> struct Leading {
  Leading(Vectors<T> matrix, double unit, double total, Limits limits, Index length, int threads) {
    const Index n = matrix.count;
    Tridiagonal<T> reduced({matrix.data, n, n}, threads);
    blas::Calls<T>::stedc(n, reduced.diagonal.data(), reduced.beside.data(), matrix.data);
    std::vector<double> energies(n);
    std::transform(reduced.diagonal.rbegin(), reduced.diagonal.rend(), energies.begin(),
                   [unit](double value) { return std::max(value, 0.0) * unit; });
    const double beyond = total - std::accumulate(energies.begin(), energies.end(), 0.0);
    const double rounding = 8 * std::numeric_limits<T>::epsilon() * unit;
    kept = Truncation::choose(energies, beyond > rounding ? beyond : 0, limits, length);
    ascending = {matrix[n - kept.vectors.count], kept.vectors.count, n};
    reduced.apply(ascending, threads);
  }

  Truncation kept; // with room for vectors of `length`
  Vectors<T> ascending;
};

template <class T> Truncation directly(Vectors<T> matrix, double unit, Limits limits, int threads) {
  Leading<T> leading(matrix, unit, 0, limits, matrix.length, threads);
  const Vectors<double> &vectors = leading.kept.vectors;
  for (Index at = 0; at < vectors.count; ++at) {
    std::copy_n(leading.ascending[vectors.count - 1 - at], vectors.length, vectors[at]);
  }
  return std::move(leading.kept);
}

// For a matrix of low rank, L L^T by pivoted Cholesky: its eigenvectors are L times those of the smaller L^T L.
template <class T> Truncation by_cholesky(Vectors<T> matrix, double unit, T tolerance, Limits limits, int threads) {
  const Index n = matrix.length;
  const double total = trace_of(matrix) * unit;
  std::vector<int> pivots(n);
  const Vectors<T> factor{matrix.data, blas::Calls<T>::pstrf(n, matrix.data, pivots.data(), tolerance), n};
  for (Index column = 0; column < factor.count; ++column) {
    std::fill_n(factor[column], column, T{0});
  }
  const Matrix<T> small(factor.count, factor.count);
  multiply<T>(1, 'T', factor, 'N', factor, 0, small.vectors, threads);
  Leading<T> leading(small.vectors, unit, total, limits, n, threads);
  const Vectors<double> &vectors = leading.kept.vectors;
  const Matrix<T> found(vectors.count, n);
  multiply<T>(1, 'N', factor, 'N', leading.ascending, 0, found.vectors, threads);
  for (Index at = 0; at < vectors.count; ++at) {
    const T *const vector = found.vectors[vectors.count - 1 - at];
    for (Index row = 0; row < n; ++row) {
      vectors[at][pivots[row] - 1] = vector[row];
    }
  }
  return std::move(leading.kept);
}

// The factor's pivots stop where they can no longer change a rank, or are only rounding.
template <class T> double least_pivot(Vectors<const double> gram, double allowance) {
  constexpr double kEpsilon = std::numeric_limits<T>::epsilon();
  double largest = 0;
  for (Index at = 0; at < gram.count; ++at) {
    largest = std::max(largest, gram[at][at]);
  }
  return std::max(std::sqrt(kEpsilon) * allowance / static_cast<double>(gram.count), kEpsilon * largest);
}

} // namespace

template <class T>
Truncation leading_eigenvectors(Vectors<const double> gram, Vectors<const double> basis, Limits limits, int threads) {
  const Index n = gram.length;
  const double trace = trace_of(gram);
  // A subnormal trace has no inverse to scale by, and is far below any allowance.
  if (!std::isnormal(trace) || basis.count == n) {
    return Truncation::choose({}, 0, limits, n);
  }
  const Matrix<T> matrix(n, n);
  convert(gram, 1 / trace, matrix.vectors, threads);
  if (basis.count > 0) {
    deflate(matrix.vectors, basis, threads);
  }
  const double outside = std::max(trace_of(matrix.vectors), 0.0) * trace;
  if (outside <= limits.allowance) {
    return Truncation::choose({}, outside, limits, n);
  }
  limits.most = std::min(limits.most, n - basis.count);
  // The factorisation pays if a basis has emptied much of the matrix, and is a cheap bet on a large one.
  const bool factored = n >= 1000 || (n >= 32 && 5 * basis.count >= n);
  const auto pivot = static_cast<T>(least_pivot<T>(gram, limits.allowance) / trace);
  Truncation kept = factored ? by_cholesky(matrix.vectors, trace, pivot, limits, threads)
                             : directly(matrix.vectors, trace, limits, threads);
  return orthonormalise(kept.vectors, basis, threads) ? std::move(kept) : Truncation::choose({}, outside, limits, n);
}

template Truncation leading_eigenvectors<float>(Vectors<const double>, Vectors<const double>, Limits, int);
template Truncation leading_eigenvectors<double>(Vectors<const double>, Vectors<const double>, Limits, int);

} // namespace htcore
