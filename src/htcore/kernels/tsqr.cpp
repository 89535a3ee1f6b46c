#include "htcore/kernels/tsqr.hpp"

#include "htcore/support/blas.hpp"
#include "htcore/support/workspace.hpp"

#include <algorithm>

namespace htcore {

// A row-major slab is LAPACK's X^T, and its column-major R is our row-major L.
template <class T> void Tsqr<T>::add(int part, T *panel, simd::Slabs slabs, simd::Ahead & /*ahead*/) {
  std::vector<double> &triangle = triangles_[part];
  triangle.resize(rows_ * rows_);
  const Index size = rows_ * slabs.after;
  const Workspace<double> widened(std::is_same_v<T, float> ? size : 0);
  for (Index slab = 0; rows_ > 0 && slab < slabs.before; ++slab) {
    double *values = widened.data();
    if constexpr (std::is_same_v<T, float>) {
      std::copy_n(panel + (slab * size), size, values);
    } else {
      values = panel + (slab * size);
    }
    blas::Calls<double>::tpqrt(slabs.after, rows_, triangle.data(), values, slabs.after);
  }
}

template <class T> void Tsqr<T>::finish(double *matrix) {
  triangles_[0].resize(rows_ * rows_);
  for (std::size_t part = 1; part < triangles_.size(); ++part) {
    if (!triangles_[part].empty()) {
      blas::Calls<double>::tpqrt(rows_, rows_, triangles_[0].data(), triangles_[part].data(), rows_);
    }
  }
  std::copy(triangles_[0].begin(), triangles_[0].end(), matrix);
}

template class Tsqr<float>;
template class Tsqr<double>;

} // namespace htcore
