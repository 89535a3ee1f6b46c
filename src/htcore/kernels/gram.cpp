#include "htcore/kernels/gram.hpp"

#include "htcore/kernels/isa.hpp"
#include "htcore/support/blas.hpp"
#include "htcore/support/pool.hpp"
#include "htcore/support/view.hpp"

#include <algorithm>

namespace htcore {
namespace {

constexpr Index kMostOwnRows = 256;  // past this BLAS is faster
constexpr Index kMostPending = 4096; // columns in a float32 sum
constexpr Index kTileRows = 4;

Workspace<double> zeros(Index count) {
  Workspace<double> values(count);
  std::fill_n(values.data(), count, 0.0);
  return values;
}

} // namespace

template <class T> Gram<T>::Gram(Index rows, int threads) : rows_(rows), parts_(reduction_parts(rows, threads)) {}

template <class T> void Gram<T>::add(int number, T *panel, simd::Slabs slabs, simd::Ahead &ahead) {
  Part &part = parts_[number];
  if (rows_ <= kMostOwnRows) {
    if (const Index side = round_up(rows_, kTileRows); part.sums.data() == nullptr) {
      part.sums = zeros(side * (side + kTileRows) / 2);
    }
    kernels<T>().gram(panel, slabs, part.sums.data(), ahead);
    return;
  }
  if (part.recent.data() == nullptr) {
    part.recent = Workspace<T>(rows_ * rows_);
  }
  for (Index slab = 0; slab < slabs.before; ++slab) {
    blas::Calls<T>::syrk(rows_, slabs.after, panel + (slab * rows_ * slabs.after), slabs.after,
                         part.pending > 0 ? T{1} : T{0}, part.recent.data(), rows_);
    part.pending += slabs.after;
    if (std::is_same_v<T, float> && part.pending >= kMostPending) {
      settle(part);
    }
  }
}

template <class T> void Gram<T>::settle(Part &part) const {
  if (part.sums.data() == nullptr) {
    part.sums = zeros(rows_ * rows_);
  }
  for (Index row = 0; row < rows_; ++row) {
    for (Index at = row * rows_; at <= (row * rows_) + row; ++at) {
      part.sums[at] += part.recent[at];
    }
  }
  part.pending = 0;
}

// Adds a part's sums to one row of the matrix, as far as the diagonal.
template <class T> void Gram<T>::add_row(const Part &part, Index row, double *to) const {
  if (rows_ <= kMostOwnRows && part.sums.data() != nullptr) {
    const Index breadth = kernels<T>().gram_tile_columns;
    const Index first = row / kTileRows * kTileRows;
    const double *const tiles = &part.sums[(first * (first + kTileRows) / 2) + ((row - first) * breadth)];
    for (Index column = 0; column <= row; column += breadth) {
      const double *const from = tiles + (column * kTileRows);
      std::transform(from, from + std::min(breadth, row + 1 - column), to + column, to + column, std::plus<>());
    }
  } else if (part.sums.data() != nullptr) {
    std::transform(to, to + row + 1, &part.sums[row * rows_], to, std::plus<>());
  }
  if (part.pending > 0) {
    std::transform(to, to + row + 1, &part.recent[row * rows_], to, std::plus<>());
  }
}

template <class T> void Gram<T>::finish(double *matrix) const {
  constexpr Index kBand = 16;
  const int threads = threads_for(32.0 * static_cast<double>(rows_ * rows_), parts());
  parallel_for(ceil_div(rows_, kBand), threads, [&](Index band) {
    const Index first = band * kBand;
    const Index end = std::min(first + kBand, rows_);
    for (Index row = first; row < end; ++row) {
      std::fill_n(matrix + (row * rows_), row + 1, 0.0);
      for (const Part &part : parts_) {
        add_row(part, row, matrix + (row * rows_));
      }
    }
    for (Index column = 0; column < end; ++column) {
      for (Index row = std::max(first, column + 1); row < end; ++row) {
        matrix[(column * rows_) + row] = matrix[(row * rows_) + column];
      }
    }
  });
}

template class Gram<float>;
template class Gram<double>;

} // namespace htcore
