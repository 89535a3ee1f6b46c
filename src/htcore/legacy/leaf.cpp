#include "htcore/legacy/leaf.hpp"

#include "htcore/factor/gram_schmidt.hpp"
#include "htcore/kernels/unfold.hpp"
#include "htcore/legacy/grid.hpp"
#include "htcore/support/pool.hpp"

#include <cmath>
#include <cstring>

namespace htcore::legacy {
namespace {

constexpr double kPi = 3.141592653589793;
constexpr Index kPanelBytes = 64 * kKiB;

// cos(pi x), from arithmetic alone: libm's cosines differ between systems.
double cos_pi(double x) {
  x = std::abs(x - (2 * std::floor((x / 2) + 0.5)));
  const double angle = kPi * (0.5 - x); // whose sine it is
  double series = 1;
  for (int term = 12; term > 0; --term) {
    series = 1 - (series * (angle * angle) / ((2 * term) * ((2 * term) + 1)));
  }
  return angle * series;
}

// The rotation of the two values that lie `at` places from an edge between blocks: a sine window,
// made a little steeper so that smooth fields leak less into high frequencies.
std::pair<double, double> window_at(Index at, Index half) {
  const double place = (static_cast<double>(at) + 0.5) / static_cast<double>(half);
  const double angle = 0.25 * (1 - (place + (0.0625 * cos_pi(place - 0.5))));
  return {cos_pi(angle), cos_pi(0.5 - angle)};
}

// A block's cosines, adjusted so that a constant signal has only the first coefficient.
Matrix block_matrix(Index size, Index half, bool first, bool last) {
  Matrix matrix = cosines(size, !last);
  std::fill_n(matrix[0], size, 1.0);
  for (Index at = 0; at < half; ++at) {
    const auto [cosine, sine] = window_at(at, half);
    matrix[0][at] = first ? 1 : cosine + sine;
    matrix[0][size - 1 - at] = last ? 1 : cosine - sine;
  }
  orthonormalise_in_order({matrix.values.data(), size, size}, 0);
  return matrix;
}

} // namespace

Matrix cosines(Index size, bool fourth) {
  std::vector<double> table(8 * size);
  for (Index at = 0; at < 8 * size; ++at) {
    table[at] = cos_pi(static_cast<double>(at) / static_cast<double>(4 * size));
  }
  Matrix matrix(size, size);
  for (Index row = 0; row < size; ++row) {
    const double scale = std::sqrt((row == 0 && !fourth ? 1.0 : 2.0) / static_cast<double>(size));
    for (Index at = 0; at < size; ++at) {
      matrix[row][at] = scale * table[((2 * row) + (fourth ? 1 : 0)) * ((2 * at) + 1) % (8 * size)];
    }
  }
  return matrix;
}

template <class T> Leaf<T>::Leaf(Index size, Index blocks) : size_(size), blocks_(blocks) {
  if (blocks < 2 || size < 2 * blocks) {
    throw std::invalid_argument("a lapped leaf needs two blocks or more, of two values or more");
  }
  const Index half = size / blocks / 2;
  for (Index at = 0; at < half; ++at) {
    window_.emplace_back(window_at(at, half));
  }
  for (Index block = 0; block < blocks; ++block) {
    const Range rows = share_of(size, blocks, block);
    edges_.push_back(rows.first);
    for (Index frequency = 0; frequency < rows.count; ++frequency) {
      places_.push_back((frequency * blocks) + block);
    }
    if (block < 2 || block == blocks - 1 || block == size % blocks) {
      const Matrix matrix = block_matrix(rows.count, half, block == 0, block == blocks - 1);
      runs_.push_back({rows.first, 0, Contraction<T>(matrix.view().transposed())});
    }
    ++runs_.back().blocks;
  }
}

template <class T> Leaf<T>::Leaf(MatrixView matrix) : size_(matrix.rows), blocks_(1) {
  if (matrix.rows != matrix.columns) {
    throw std::invalid_argument("a leaf's matrix must be square");
  }
  runs_.push_back({0, 1, Contraction<T>(matrix.transposed())});
}

template <class T> void Leaf<T>::undo_overlaps(T *panel, Index width) const {
  const auto rotate = level_kernels<T>().rotate;
  for (Index block = 1; block < blocks_; ++block) {
    T *left = panel + (edges_[block] * width);
    T *right = left;
    for (const auto &[cosine, sine] : window_) {
      left -= width;
      rotate(left, right, width, cosine, -sine);
      right += width;
    }
  }
}

template <class T> void Leaf<T>::inverse(const View &in, const View &out, int axis, int threads) const {
  const Unfolding from(in, axis, axis + 1);
  const Unfolding to(out, axis, axis + 1);
  if (from.rows() != size_ || to.rows() != size_ || to.columns() != from.columns()) {
    throw std::invalid_argument("the leaf, the array and the result differ in shape");
  }
  const Index lanes = kernels<T>().lanes;
  const Index fitting = std::max(kPanelBytes / (size_ * Index{sizeof(T)}) / (2 * lanes), Index{1}) * 2 * lanes;
  const Index width = std::min(fitting, round_up(std::max<Index>(from.columns(), 1), lanes));
  const Index panels = ceil_div(from.columns(), width);
  const int parts = threads_for(32.0 * static_cast<double>(size_ * from.columns()), threads);
  parallel_for(std::min<Index>(parts, panels), parts, [&](Index part) {
    const Workspace<T> first(size_ * width);
    const Workspace<T> second(size_ * width);
    const Workspace<simd::Stretch> stretches(4 * size_);
    const Range mine = share_of(panels, parts, part);
    for (Index column = mine.first * width; column < (mine.first + mine.count) * width; column += width) {
      const Index count = std::min(width, from.columns() - column);
      T *panel = first.data();
      T *spare = second.data();
      from.load(column, count, panel, width);
      const Index next = std::min(width, from.columns() - column - count);
      simd::Ahead ahead{{}, stretches.data(), stretches.data(), 0, kCacheLine};
      ahead.end = from.list_memory(column + count, next, stretches.data(), stretches.data() + (4 * size_));
      if (blocks_ > 1) { // from the order of frequencies to that of blocks
        for (Index row = 0; row < size_; ++row) {
          std::memcpy(spare + (row * width), panel + (places_[row] * width), width * sizeof(T));
        }
        std::swap(panel, spare);
      }
      for (const Run &run : runs_) {
        const Index start = run.first_row * width;
        run.inverse.apply(panel + start, run.blocks, width, spare + start, ahead);
      }
      undo_overlaps(spare, width);
      to.store(column, count, spare, width);
    }
  });
}

template class Leaf<float>;
template class Leaf<double>;

} // namespace htcore::legacy
