// Contractions over several modes, fused into as few passes through memory as the cache allows.
// How they are fused never changes a bit of the result.
#pragma once

#include "htcore/kernels/pass.hpp"

#include <vector>

namespace htcore {

// Axes [first, last) of a sample.
struct Span {
  int first = 0;
  int last = 0;
};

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

  [[nodiscard]] const Shape &shape_out() const { return shapes_.back(); }
  // For each sample, which is also read once and written once.
  [[nodiscard]] double flops() const;

  // `out` may be null. The tally's reduction is over the axes `reduced` of the result.
  void run(const View &in, const View *out, Tally<T> tally, Span reduced, int threads) const;

private:
  [[nodiscard]] std::vector<Pass<T>> plan(Index samples, const Span *reduced, int threads) const;

  std::vector<Shape> shapes_; // before each step, and after the last
  std::vector<Span> spans_;
  std::vector<Contraction<T>> contractions_;
};

} // namespace htcore
