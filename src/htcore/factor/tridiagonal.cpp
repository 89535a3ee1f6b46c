#include "htcore/factor/tridiagonal.hpp"

#include "htcore/kernels/isa.hpp"
#include "htcore/support/blas.hpp"
#include "htcore/support/pool.hpp"

#include <cmath>
#include <limits>
#include <numeric>
#include <tuple>

namespace htcore {
namespace {

// With fewer columns left for each thread, waiting for each other costs more than it saves.
constexpr Index kColumnsPerThread = 384;

template <class T> T dot(const T *a, const T *b, Index count) { return std::transform_reduce(a, a + count, b, T{0}); }

// Turns x into the u of (I - tau u u^T) x = (beta, 0, ...), with u[0] = 1. Returns (beta, tau).
template <class T> std::pair<T, T> householder(T *x, Index count) {
  constexpr T kNegligible = std::numeric_limits<T>::min() / std::numeric_limits<T>::epsilon();
  const T alpha = std::exchange(x[0], T{1});
  const T rest = dot(x + 1, x + 1, count - 1);
  if (rest < kNegligible) {
    return {alpha, T{0}};
  }
  const T beta = -std::copysign(std::sqrt((alpha * alpha) + rest), alpha);
  const T factor = 1 / (alpha - beta);
  std::transform(x + 1, x + count, x + 1, [factor](T value) { return value * factor; });
  return {beta, (beta - alpha) / beta};
}

} // namespace

template <class T>
Tridiagonal<T>::Tridiagonal(Vectors<const T> matrix, int threads)
    : diagonal(matrix.count), beside(matrix.count), size_(matrix.count),
      // An odd number of vectors, so that columns do not compete for the same sets of the cache.
      pitch_(round_up(size_ + simd::kMostLanes, 2 * simd::kMostLanes) - simd::kMostLanes), reflectors_(pitch_ * pitch_),
      tau_(size_) {
  const simd::Kernels<T> &table = kernels<T>();
  const Index n = size_;
  const Index padded = round_up(n, table.lanes);
  const auto parts_for = [&](Index left) { return std::clamp<Index>(left / kColumnsPerThread, 1, threads); };
  const Vectors<T> a{reflectors_.data(), padded, pitch_};
  for (Index column = 0; column < padded; ++column) {
    const Index first = column / table.lanes * table.lanes;
    T *const end =
        column < n ? std::copy(matrix[column] + first, matrix[column + 1], a[column] + first) : a[column] + first;
    std::fill(end, a[column] + padded, T{0});
  }
  const Workspace<T> storage((3 + (2 * parts_for(n))) * pitch_);
  const Vectors<T> scratch{storage.data(), 3 + (2 * parts_for(n)), pitch_};
  std::fill_n(scratch.data, scratch.size(), T{0});
  // The last step's update, v w^T + w v^T, waits for this step's trip through the matrix.
  T *v = scratch[0];
  T *u = scratch[1];
  T *const w = scratch[2];

  for (Index j = 0; j < n; ++j) {
    T *const column = a[j];
    const T v_at = std::exchange(v[j], T{0});
    const T w_at = std::exchange(w[j], T{0});
    diagonal[j] = column[j] - (2 * v_at * w_at);
    if (j + 1 == n) {
      break;
    }
    for (Index row = j + 1; row < n; ++row) {
      column[row] -= (v[row] * w_at) + (w[row] * v_at);
    }
    std::tie(beside[j], tau_[j]) = householder(column + j + 1, n - j - 1);
    u[std::max<Index>(j - 1, 0)] = u[j] = 0;
    std::copy(column + j + 1, column + n, u + j + 1);

    const Index parts = parts_for(n - j);
    parallel_for(parts, threads, [&](Index part) {
      T *const product = scratch[3 + (2 * part)];
      std::fill(product + j, product + pitch_, T{0});
      std::fill(product + pitch_ + j, product + (2 * pitch_), T{0});
      table.reflect({a.data, padded, pitch_, v, w, u, product, product + pitch_}, j + 1, part, parts);
    });
    std::fill(w + j + 1, w + n, T{0});
    for (Index sum = 3; sum < 3 + (2 * parts); ++sum) {
      std::transform(w + j + 1, w + n, scratch[sum] + j + 1, w + j + 1, std::plus<>());
    }
    const T tau = tau_[j];
    const T along = tau / 2 * dot(w + j + 1, u + j + 1, n - j - 1);
    std::transform(w + j + 1, w + n, u + j + 1, w + j + 1, [=](T p, T x) { return tau * (p - (along * x)); });
    std::swap(u, v);
  }
}

template <class T> void Tridiagonal<T>::apply(Vectors<T> vectors, int threads) const {
  if (size_ < 3 || vectors.count == 0) {
    return;
  }
  const Index parts =
      std::min<Index>(1 + (vectors.count / 64), threads_for(static_cast<double>(size_ * vectors.size()) / 8, threads));
  parallel_for(parts, threads, [&](Index part) {
    // ormqr may write to the reflectors while it works, so threads cannot share them.
    const Workspace<T> copy(parts > 1 ? size_ * pitch_ : 0);
    T *const reflectors = parts > 1 ? copy.data() : reflectors_.data();
    for (Index column = 0; parts > 1 && column < size_; ++column) {
      std::copy_n(&reflectors_[(column * pitch_) + column], size_ - column, &copy[(column * pitch_) + column]);
    }
    const Range mine = share_of(vectors.count, parts, part);
    blas::Calls<T>::ormqr(size_ - 1, mine.count, size_ - 2, reflectors + 1, pitch_, tau_.data(),
                          vectors[mine.first] + 1, size_);
  });
}

template class Tridiagonal<float>;
template class Tridiagonal<double>;

} // namespace htcore
