// The triangular factor L of an unfolding X = L Q^T. Unlike a Gram matrix, it keeps small singular values.
#pragma once

#include "htcore/kernels/reduction.hpp"

#include <vector>

namespace htcore {

template <class T> class Tsqr final : public Reduction<T> {
public:
  Tsqr(Index rows, int threads) : rows_(rows), triangles_(reduction_parts(rows, threads)) {}

  void add(int part, T *panel, simd::Slabs slabs, simd::Ahead &ahead) override;
  [[nodiscard]] int parts() const override { return static_cast<int>(triangles_.size()); }
  [[nodiscard]] double flops() const override { return 2.0 * static_cast<double>(rows_ * rows_); }

  // Writes L, rows x rows and row-major.
  void finish(double *matrix);

private:
  Index rows_;
  std::vector<std::vector<double>> triangles_; // in float32, their rounding would add up panel by panel
};

} // namespace htcore
