#include "htcore/kernels/unfold.hpp"

#include <algorithm>
#include <cstdlib>
#include <stdexcept>

namespace htcore {
namespace {

// Columns that cannot be transposed where they are pass through a stage of this many values.
constexpr Index kStage = 2048;
constexpr Index kMostColumns = 128; // in a block

// Part of an unfolding whose columns are lines.
struct ColumnBlock {
  simd::Lines lines;
  Index row;
  Index column;
  bool adjoining; // each line starts where the one before ends
  bool in_place;  // the kernels can transpose the lines with no stage
};

template <class T> class Stage {
public:
  Stage(const ColumnBlock &block, Index lanes) : block_(block), padded_(round_up(block.lines.count, lanes)) {
    for (Index column = 0; column < padded_; ++column) {
      offsets_[column] = column * block.lines.length * Index{sizeof(T)};
    }
  }

  [[nodiscard]] T *data() { return values_.data(); }
  void clear_padding() {
    std::fill(data() + (block_.lines.count * block_.lines.length), data() + (padded_ * block_.lines.length), T{0});
  }
  [[nodiscard]] simd::Lines staged() {
    return {reinterpret_cast<char *>(data()), offsets_.data(), padded_, block_.lines.length, sizeof(T)};
  }
  // Adjoining lines are converted as one, however short they are.
  [[nodiscard]] simd::Lines in_array() const {
    const simd::Lines &lines = block_.lines;
    return block_.adjoining ? simd::Lines{lines.base, lines.offsets, 1, lines.count * lines.length, lines.stride}
                            : lines;
  }

private:
  alignas(kCacheLine) std::array<T, kStage + simd::kMostLanes> values_;
  std::array<Index, kMostColumns> offsets_;
  const ColumnBlock &block_;
  Index padded_;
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
  const Index spacing = columns_.stride();
  const bool floats = static_cast<int>(type_) < kWritableScalars && rows_.stride() == size_of(type_);
  std::array<Index, kMostColumns> offsets;
  Index evenly_spaced = 0; // of the offsets, which then serve again
  for (Index column = 0; column < count;) {
    const Index in_run = columns_.run() - ((first + column) % columns_.run());
    const Index adjoining = columns_adjoin() ? in_run : 0;
    // A short line spills into those after it, so they must be its neighbours and ours to overwrite.
    const Index safe = run >= lanes ? count - column : std::min(adjoining, count - column) - ceil_div(lanes, run) + 1;
    const bool in_place = floats && safe >= lanes;
    const Index height = in_place ? run : std::min(run, kStage / lanes);
    const Index most = in_place ? safe / lanes * lanes : std::min(kStage / height / lanes * lanes, count - column);
    const Index columns = std::min(most, kMostColumns);
    char *base = data_;
    if (columns <= in_run) {
      base += columns_.offset(first + column);
      for (; evenly_spaced < columns; ++evenly_spaced) {
        offsets[evenly_spaced] = evenly_spaced * spacing;
      }
    } else {
      columns_.offsets(first + column, columns, offsets.data());
      evenly_spaced = 0;
    }
    for (Index row = 0; row < rows();) {
      const Index length = std::min(height, run - (row % run));
      const simd::Lines lines{base + rows_.offset(row), offsets.data(), columns, length, rows_.stride()};
      move(ColumnBlock{lines, row, column, length == rows() && columns <= adjoining, in_place});
      row += length;
    }
    column += columns;
  }
}

template <class T> void Unfolding::load(Index first, Index count, T *panel, Index width, simd::Ahead *ahead) const {
  if (rows() == 0) {
    return;
  }
  simd::Ahead none;
  simd::Ahead &wanted = ahead != nullptr ? *ahead : none;
  const simd::Kernels<T> &table = kernels<T>();
  const auto gather = table.gather[static_cast<int>(type_)];
  table.clear_columns(panel, rows(), width, count);
  if (by_column_) {
    each_column_block<T>(first, count, [&](const ColumnBlock &block) {
      const Index corner = (block.row * width) + block.column;
      if (block.in_place) {
        table.gather_columns[static_cast<int>(type_)](block.lines, panel + corner, width, wanted);
        return;
      }
      Stage<T> stage(block, table.lanes);
      gather(stage.in_array(), stage.data(), block.lines.length, wanted);
      stage.clear_padding();
      table.gather_columns[static_cast<int>(kScalarOf<T>)](stage.staged(), panel + corner, width, none);
    });
  } else {
    each_row_block(first, count,
                   [&](const simd::Lines &lines, Index column) { gather(lines, panel + column, width, wanted); });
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
  each_column_block<T>(first, count, [&](const ColumnBlock &block) {
    const T *const corner = panel + (block.row * width) + block.column;
    if (block.in_place) {
      table.scatter_columns[static_cast<int>(type_)](block.lines, corner, width);
      return;
    }
    Stage<T> stage(block, table.lanes);
    table.scatter_columns[static_cast<int>(kScalarOf<T>)](stage.staged(), corner, width);
    scatter(stage.in_array(), stage.data(), block.lines.length);
  });
}

simd::Stretch *Unfolding::list_memory(Index first, Index count, simd::Stretch *list, simd::Stretch *end) const {
  const Index size = size_of(type_);
  const simd::Stretch *const begin = list;
  const auto add = [&](const char *from, Index values) {
    if (list != begin && list[-1].end == from) {
      list[-1].end += values * size;
    } else if (list != end) {
      *list++ = {from - (reinterpret_cast<std::uintptr_t>(from) % kCacheLine), from + (values * size)};
    }
  };
  if (!by_column_ && columns_.stride() == size) {
    each_row_block(first, count, [&](const simd::Lines &lines, Index /*column*/) {
      if (rows_.run() == rows() && rows_.stride() == lines.length * size) {
        add(lines.base, lines.count * lines.length);
        return;
      }
      for (Index row = 0; row < lines.count; ++row) {
        add(lines.base + lines.offsets[row], lines.length);
      }
    });
  } else if (by_column_ && rows_.stride() == size && rows_.run() == rows()) {
    for (Index column = first; column < first + count;) {
      const Index run =
          columns_adjoin() ? std::min(columns_.run() - (column % columns_.run()), first + count - column) : 1;
      add(data_ + columns_.offset(column), run * rows());
      column += run;
    }
  }
  return list;
}

template void Unfolding::load(Index, Index, float *, Index, simd::Ahead *) const;
template void Unfolding::load(Index, Index, double *, Index, simd::Ahead *) const;
template void Unfolding::store(Index, Index, const float *, Index) const;
template void Unfolding::store(Index, Index, const double *, Index) const;

} // namespace htcore
