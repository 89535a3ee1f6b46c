// Non-owning views of arrays.
#pragma once

#include "htcore/support/index.hpp"

#include <array>
#include <type_traits>
#include <vector>

namespace htcore {

constexpr int kMaxAxes = 32;

template <class T> constexpr Scalar kScalarOf = std::is_same_v<T, float> ? Scalar::f32 : Scalar::f64;

constexpr Index size_of(Scalar type) {
  constexpr std::array<Index, kScalars> sizes{4, 8, 2, 1, 1, 2, 2, 4, 4, 8, 8};
  return sizes[static_cast<int>(type)];
}

constexpr Index ceil_div(Index count, Index unit) { return (count + unit - 1) / unit; }
constexpr Index round_up(Index count, Index unit) { return ceil_div(count, unit) * unit; }

using Shape = std::vector<Index>;

template <class Sizes> Index product(const Sizes &sizes, Index first, Index last) {
  Index total = 1;
  for (Index axis = first; axis < last; ++axis) {
    total *= sizes[axis];
  }
  return total;
}

inline Index product(const Shape &shape) { return product(shape, 0, static_cast<Index>(shape.size())); }

// A strided array whose axis 0 counts samples. Strides are in bytes.
struct View {
  char *data = nullptr;
  Scalar type = Scalar::f64;
  int axes = 0;
  std::array<Index, kMaxAxes> shape{};
  std::array<Index, kMaxAxes> strides{};
  // If set, sample i is at picks[i] along axis 0: a subset needs no copy.
  const std::int64_t *picks = nullptr;

  [[nodiscard]] Index size() const { return product(shape, 0, axes); }

  [[nodiscard]] View samples(Index first, Index count) const {
    View part = *this;
    part.shape[0] = count;
    if (picks != nullptr) {
      part.picks += first;
    } else {
      part.data += first * strides[0];
    }
    return part;
  }

  template <class T> static View contiguous(T *values, Index count, const Shape &sample) {
    View view{reinterpret_cast<char *>(values), kScalarOf<T>, static_cast<int>(sample.size()) + 1};
    Index stride = sizeof(T);
    for (int axis = view.axes - 1; axis >= 0; --axis) {
      view.shape[axis] = axis > 0 ? sample[axis - 1] : count;
      view.strides[axis] = stride;
      stride *= view.shape[axis];
    }
    return view;
  }
};

// A float64 matrix in any strides, which are in elements.
struct MatrixView {
  const double *data = nullptr;
  Index rows = 0;
  Index columns = 0;
  Index row_stride = 0;
  Index column_stride = 1;

  [[nodiscard]] MatrixView transposed() const { return {data, columns, rows, column_stride, row_stride}; }
};

// `count` vectors of `length` values, one after the other: LAPACK's column-major matrix.
template <class T> struct Vectors {
  T *data = nullptr;
  Index count = 0;
  Index length = 0;

  [[nodiscard]] T *operator[](Index vector) const { return data + (vector * length); }
  [[nodiscard]] Index size() const { return count * length; }
};

} // namespace htcore
