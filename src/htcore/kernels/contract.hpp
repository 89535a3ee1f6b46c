// The product of a matrix with the middle axis of a (before, rows, after) panel.
#pragma once

#include "htcore/kernels/isa.hpp"
#include "htcore/support/view.hpp"
#include "htcore/support/workspace.hpp"

namespace htcore {

// A matrix rounded to T and laid out in the order in which the kernel reads it.
template <class T> class Contraction {
public:
  explicit Contraction(MatrixView matrix);

  void apply(const T *panel, Index before, Index after, T *out, simd::Ahead &ahead) const {
    kernels<T>().contract(panel, {before, inputs_, after}, packed_.data(), outputs_, out, ahead);
  }

  // For each column of an unfolding, which also moves inputs + outputs values.
  [[nodiscard]] double flops() const { return 2.0 * static_cast<double>(outputs_ * inputs_); }

private:
  Index outputs_;
  Index inputs_;
  Workspace<T> packed_;
};

} // namespace htcore
