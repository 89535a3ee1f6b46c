#include "htcore/kernels/unfold.hpp"

#include <algorithm>
#include <cstdlib>
#include <stdexcept>

namespace htcore {
namespace {

// Columns pass through a stage of this many values, in the first cache, on their way to being transposed.
constexpr Index kStage = 2048;

template <class T> struct alignas(kCacheLine) Stage {
  std::array<T, kStage + (2 * simd::kMostLanes)> values;
};

// A block of an unfolding whose columns fit the stage, `pitch` apart.
struct ColumnBlock {
  simd::Lines lines;
  Index pitch;
  Index row;
  Index rows;
  Index column;
  Index columns;
};

} // namespace

void Walk::add(Index size, Index stride, const std::int64_t *picks) {
  size_ *= size;
  if (picks != nullptr) {
    picks_ = picks;
  } else if (size == 1) {
    return;
  } else if (!scattered() && strides_[axes_ - 1] == size * stride) {
    sizes_[axes_ - 1] *= size;
    strides_[axes_ - 1] = stride;
    return;
  }
  sizes_[axes_] = size;
  strides_[axes_++] = stride;
}

Index Walk::offset(Index at) const {
  Index total = 0;
  for (int axis = axes_ - 1; axis > 0; --axis) {
    total += at % sizes_[axis] * strides_[axis];
    at /= sizes_[axis];
  }
  return axes_ == 0 ? 0 : total + ((picks_ != nullptr ? picks_[at] : at) * strides_[0]);
}

void Walk::offsets(Index first, Index count, Index *found) const {
  const Index step = stride();
  for (Index done = 0; done < count;) {
    const Index length = std::min(count - done, run() - ((first + done) % run()));
    const Index start = offset(first + done);
    for (Index at = 0; at < length; ++at) {
      found[done + at] = start + (at * step);
    }
    done += length;
  }
}

Unfolding::Unfolding(const View &view, int first, int last) : data_(view.data), type_(view.type) {
  for (int axis = 0; axis < view.axes; ++axis) {
    Walk &walk = axis >= first && axis < last ? rows_ : columns_;
    walk.add(view.shape[axis], view.strides[axis], axis == 0 ? view.picks : nullptr);
  }
  const auto spread = [](const Walk &walk) { return std::max(std::abs(walk.stride()), Index{1}); };
  by_column_ = rows_.run() > 1 && (columns_.run() == 1 || spread(rows_) < spread(columns_));
  if (!by_column_) {
    row_offsets_ = Workspace<Index>(rows());
    rows_.offsets(0, rows(), row_offsets_.data());
  }
}

template <class Move> void Unfolding::each_row_block(Index first, Index count, const Move &move) const {
  for (Index done = 0; done < count;) {
    const Index length = std::min(count - done, columns_.run() - ((first + done) % columns_.run()));
    move(simd::Lines{data_ + columns_.offset(first + done), row_offsets_.data(), rows(), length, columns_.stride()},
         done);
    done += length;
  }
}

template <class T, class Move> void Unfolding::each_column_block(Index first, Index count, const Move &move) const {
  const Index lanes = kernels<T>().lanes;
  const Index run = rows_.run();
  const Index height = std::min(run, kStage / lanes);
  const Index breadth = kStage / height / lanes * lanes;
  const bool adjacent = height == rows() && columns_.stride() == rows() * rows_.stride();
  std::array<Index, kStage / 2> offsets; // a run has two rows or more
  for (Index column = 0; column < count; column += breadth) {
    const Index columns = std::min(breadth, count - column);
    if (adjacent && ((first + column) % columns_.run()) + columns <= columns_.run()) {
      // The columns follow each other, so they move as one line however short they are.
      offsets[0] = columns_.offset(first + column);
      move(ColumnBlock{
          {data_, offsets.data(), 1, height * columns, rows_.stride()}, height, 0, height, column, columns});
      continue;
    }
    columns_.offsets(first + column, columns, offsets.data());
    for (Index row = 0; row < rows();) {
      const Index length = std::min(height, run - (row % run));
      const simd::Lines lines{data_ + rows_.offset(row), offsets.data(), columns, length, rows_.stride()};
      move(ColumnBlock{lines, height, row, length, column, columns});
      row += length;
    }
  }
}

template <class T> void Unfolding::load(Index first, Index count, T *panel, Index width) const {
  if (rows() == 0) {
    return;
  }
  const simd::Kernels<T> &table = kernels<T>();
  const auto gather = table.gather[static_cast<int>(type_)];
  Index filled = count;
  if (by_column_) {
    Stage<T> stage;
    T *const staged = stage.values.data();
    each_column_block<T>(first, count, [&](const ColumnBlock &block) {
      const Index padded = round_up(block.columns, table.lanes);
      gather(block.lines, staged, block.pitch);
      std::fill(staged + (block.columns * block.pitch), staged + (padded * block.pitch), T{0});
      table.columns_to_panel(staged, block.pitch, block.rows, padded, panel + (block.row * width) + block.column,
                             width);
    });
    filled = round_up(count, table.lanes);
  } else {
    each_row_block(first, count, [&](const simd::Lines &lines, Index column) { gather(lines, panel + column, width); });
  }
  for (Index row = 0; filled < width && row < rows(); ++row) {
    std::fill_n(panel + (row * width) + filled, width - filled, T{0});
  }
}

template <class T> void Unfolding::store(Index first, Index count, const T *panel, Index width) const {
  if (static_cast<int>(type_) >= kWritableScalars) {
    throw std::invalid_argument("results must be float32 or float64");
  }
  if (rows() == 0) {
    return;
  }
  const simd::Kernels<T> &table = kernels<T>();
  const auto scatter = table.scatter[static_cast<int>(type_)];
  if (!by_column_) {
    each_row_block(first, count,
                   [&](const simd::Lines &lines, Index column) { scatter(lines, panel + column, width); });
    return;
  }
  Stage<T> stage;
  T *const staged = stage.values.data();
  each_column_block<T>(first, count, [&](const ColumnBlock &block) {
    table.panel_to_columns(staged, block.pitch, block.rows, round_up(block.columns, table.lanes),
                           panel + (block.row * width) + block.column, width);
    scatter(block.lines, staged, block.pitch);
  });
}

template void Unfolding::load(Index, Index, float *, Index) const;
template void Unfolding::load(Index, Index, double *, Index) const;
template void Unfolding::store(Index, Index, const float *, Index) const;
template void Unfolding::store(Index, Index, const double *, Index) const;

} // namespace htcore
