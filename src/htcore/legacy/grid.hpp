// The order in which a latent's levels are coded: in chunks, each of them row by row.
#pragma once

#include "htcore/kernels/isa.hpp"
#include "htcore/legacy/simd/table.hpp"
#include "htcore/support/view.hpp"

#include <algorithm>
#include <array>
#include <stdexcept>
#include <vector>

namespace htcore::legacy {

constexpr int kOuter = 3; // axes that count rows

using Place = std::array<Index, kOuter>;

// Some rows of a contiguous array, which decode independently of the others. No relation of codec::Chunk.
struct Chunk {
  Place shape;
  Place strides; // in values
  Index start;
  Index length; // of a row

  // Calls visit(place, offset) for each row, in C order.
  template <class Visit> void each_row(const Visit &visit) const {
    for (Index i = 0; i < shape[0]; ++i) {
      for (Index j = 0; j < shape[1]; ++j) {
        for (Index k = 0; k < shape[2]; ++k) {
          visit(Place{i, j, k}, start + (i * strides[0]) + (j * strides[1]) + (k * strides[2]));
        }
      }
    }
  }
};

class Grid {
public:
  // Along each axis, the same place in the next frequency band is a period away. `cuts` split the longest outer axis.
  Grid(std::array<Index, kOuter + 1> shape, std::array<Index, kOuter + 1> periods, const std::vector<Index> &cuts)
      : shape_(shape), periods_(periods), edges_{0} {
    edges_.insert(edges_.end(), cuts.begin(), cuts.end());
    edges_.push_back(shape[cut_axis()]);
    for (int axis = 0; axis <= kOuter; ++axis) {
      if (shape[axis] < 1 || periods[axis] < 1 || periods[axis] > std::max<Index>(shape[axis], 2)) {
        throw std::invalid_argument("an axis is empty, or shorter than its period");
      }
    }
    if (std::adjacent_find(edges_.begin(), edges_.end(), std::greater_equal<>()) != edges_.end()) {
      throw std::invalid_argument("the cuts between chunks are out of order");
    }
  }

  [[nodiscard]] int cut_axis() const {
    return static_cast<int>(std::max_element(shape_.begin(), shape_.begin() + kOuter) - shape_.begin());
  }
  [[nodiscard]] Index chunks() const { return static_cast<Index>(edges_.size()) - 1; }
  [[nodiscard]] Index size() const { return product(shape_, 0, kOuter + 1); }
  [[nodiscard]] Index period(int axis) const { return periods_[axis]; }

  [[nodiscard]] Chunk chunk(Index number) const {
    Chunk chunk{{shape_[0], shape_[1], shape_[2]}, {}, 0, shape_[kOuter]};
    for (int axis = 0; axis < kOuter; ++axis) {
      chunk.strides[axis] = product(shape_, axis + 1, kOuter + 1);
    }
    chunk.shape[cut_axis()] = edges_[number + 1] - edges_[number];
    chunk.start = edges_[number] * chunk.strides[cut_axis()];
    return chunk;
  }

private:
  std::array<Index, kOuter + 1> shape_;
  std::array<Index, kOuter + 1> periods_;
  std::vector<Index> edges_;
};

template <class T> const simd::LevelKernels<T> &level_kernels() {
  if constexpr (std::is_same_v<T, float>) {
    return kernel_table().legacy->f32;
  } else {
    return kernel_table().legacy->f64;
  }
}

} // namespace htcore::legacy
