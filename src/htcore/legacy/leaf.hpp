// The leaves of a flat tree: inverse orthonormal transforms along one axis. Every bit of them is part of the format.
#pragma once

#include "htcore/kernels/contract.hpp"

#include <vector>

namespace htcore::legacy {

// Row-major.
struct Matrix {
  Index rows = 0;
  Index columns = 0;
  std::vector<double> values;

  Matrix(Index height, Index width) : rows(height), columns(width), values(height * width) {}
  double *operator[](Index row) { return values.data() + (row * columns); }
  const double *operator[](Index row) const { return values.data() + (row * columns); }
  [[nodiscard]] MatrixView view() const { return {values.data(), rows, columns, columns, 1}; }
};

// The orthonormal DCT-II, or DCT-IV, with a basis vector in each row.
Matrix cosines(Index size, bool fourth);

template <class T> class Leaf {
public:
  // A lapped cosine transform in that many blocks. Its coefficients are ordered by frequency, then by block.
  // It costs a block's length in multiply-adds for each value.
  Leaf(Index size, Index blocks);
  // One block, with a basis vector in each row.
  explicit Leaf(MatrixView matrix);
  Leaf(const Leaf &) = delete;
  Leaf &operator=(const Leaf &) = delete;
  Leaf(Leaf &&) noexcept = default;
  Leaf &operator=(Leaf &&) noexcept = default;
  ~Leaf() = default;

  // From coefficients to values. `in` and `out` may be the same array.
  void inverse(const View &in, const View &out, int axis, int threads) const;

private:
  // Blocks side by side that have one matrix.
  struct Run {
    Index first_row;
    Index blocks;
    Contraction<T> inverse;
  };

  void undo_overlaps(T *panel, Index width) const;

  Index size_;
  Index blocks_;
  std::vector<Index> edges_;
  std::vector<Index> places_; // of each block's coefficients
  std::vector<std::pair<T, T>> window_;
  std::vector<Run> runs_;
};

} // namespace htcore::legacy
