// The Gram matrix X X^T of an unfolding X, summed in float64.
#pragma once

#include "htcore/kernels/reduction.hpp"
#include "htcore/support/workspace.hpp"

#include <vector>

namespace htcore {

template <class T> class Gram final : public Reduction<T> {
public:
  Gram(Index rows, int threads);

  void add(int number, T *panel, simd::Slabs slabs, simd::Ahead &ahead) override;
  [[nodiscard]] int parts() const override { return static_cast<int>(parts_.size()); }
  [[nodiscard]] double flops() const override { return static_cast<double>(rows_ * (rows_ + 1)); }

  // Writes the whole rows x rows matrix.
  void finish(double *matrix) const;

private:
  struct Part {
    Workspace<double> sums; // the kernel's tiles, or with BLAS a triangle
    Workspace<T> recent;    // BLAS's triangle of the last `pending` columns
    Index pending = 0;
  };

  void add_row(const Part &part, Index row, double *to) const;
  void settle(Part &part) const;

  Index rows_;
  std::vector<Part> parts_;
};

} // namespace htcore
