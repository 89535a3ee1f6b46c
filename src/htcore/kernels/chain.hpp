// Contractions over several modes, with a bound on the memory between their passes.
#pragma once

#include "htcore/kernels/route.hpp"

#include <vector>

namespace htcore {

// Replaces a span of axes by axes of `shape`. The matrix has a row for each new value, a column for each old.
struct Step {
  Span span;
  Shape shape;
  MatrixView matrix;
};

template <class T> class Chain {
public:
  // Copies the matrices.
  Chain(const Shape &sample, const std::vector<Step> &steps);

  [[nodiscard]] const Shape &shape_out() const { return route_.shapes.back(); }
  // For each sample, which is also read once and written once.
  [[nodiscard]] double flops() const;

  // `out` may be null. The tally's reduction is over the axes `reduced` of the result.
  void run(const View &in, const View *out, const Tally<T> &tally, Span reduced, int threads) const;

private:
  std::vector<Contraction<T>> contractions_;
  Route<T> route_;
};

} // namespace htcore
