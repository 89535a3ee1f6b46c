#include "htcore/kernels/gram.hpp"

#include "htcore/kernels/isa.hpp"
#include "htcore/support/blas.hpp"
#include "htcore/support/view.hpp"

#include <algorithm>

namespace htcore {
namespace {

constexpr Index kMostOwnRows = 256; // past this BLAS is faster
constexpr Index kMostPending = 4096;
constexpr Index kTileRows = 4;

} // namespace

template <class T> Gram<T>::Gram(Index rows, int threads) : rows_(rows), parts_(reduction_parts(rows, threads)) {}

template <class T> Index Gram<T>::sums_size() const {
  const Index side = round_up(rows_, kTileRows);
  return rows_ > kMostOwnRows ? rows_ * rows_ : side * (side + kTileRows) / 2;
}

template <class T> void Gram<T>::add(int number, T *panel, simd::Slabs slabs, simd::Ahead &ahead) {
  Part &part = parts_[number];
  if (part.sums.data() == nullptr) {
    part.sums = Workspace<double>(sums_size());
    std::fill_n(part.sums.data(), sums_size(), 0.0);
    part.recent = rows_ > kMostOwnRows ? Workspace<T>(rows_ * rows_) : Workspace<T>();
  }
  if (rows_ <= kMostOwnRows) {
    kernels<T>().gram(panel, slabs, part.sums.data(), ahead);
    return;
  }
  for (Index slab = 0; slab < slabs.before; ++slab) {
    blas::Calls<T>::syrk(rows_, slabs.after, panel + (slab * rows_ * slabs.after), slabs.after,
                         part.pending > 0 ? T{1} : T{0}, part.recent.data(), rows_);
    part.pending += slabs.after;
    if (part.pending >= kMostPending) {
      settle(part);
    }
  }
}

template <class T> void Gram<T>::settle(Part &part) const {
  for (Index row = 0; part.pending > 0 && row < rows_; ++row) {
    for (Index at = row * rows_; at <= (row * rows_) + row; ++at) {
      part.sums[at] += part.recent[at];
    }
  }
  part.pending = 0;
}

template <class T> void Gram<T>::finish(double *matrix) {
  double *sums = nullptr;
  for (Part &part : parts_) {
    settle(part);
    if (sums == nullptr) {
      sums = part.sums.data();
    } else if (part.sums.data() != nullptr) {
      std::transform(sums, sums + sums_size(), part.sums.data(), sums, std::plus<>());
    }
  }
  if (sums == nullptr) {
    std::fill_n(matrix, rows_ * rows_, 0.0);
    return;
  }
  const bool tiled = rows_ <= kMostOwnRows;
  const Index breadth = tiled ? kernels<T>().gram_tile_columns : kTileRows;
  for (Index row = 0; row < rows_; row += kTileRows) {
    const Index end = std::min(row + kTileRows, rows_);
    const double *tile = sums + (row * (row + kTileRows) / 2);
    for (Index column = 0; column < end; column += breadth, tile += kTileRows * breadth) {
      for (Index i = row; i < end; ++i) {
        for (Index j = column; j < std::min(column + breadth, i + 1); ++j) {
          const double sum = tiled ? tile[((i - row) * breadth) + j - column] : sums[(i * rows_) + j];
          matrix[(i * rows_) + j] = matrix[(j * rows_) + i] = sum;
        }
      }
    }
  }
}

template class Gram<float>;
template class Gram<double>;

} // namespace htcore
