// An array seen as a matrix, with no copy: panels of its columns are converted as they are needed.
// Costs no flops, and moves each value once.
#pragma once

#include "htcore/kernels/isa.hpp"
#include "htcore/support/view.hpp"
#include "htcore/support/workspace.hpp"

namespace htcore {

// Several axes counted as one, in C order. Axes that follow each other in memory are merged.
class Walk {
public:
  void add(Index size, Index stride, const std::int64_t *picks = nullptr);

  [[nodiscard]] Index size() const { return size_; }
  [[nodiscard]] Index offset(Index at) const;
  void offsets(Index first, Index count, Index *found) const;
  // Values come in runs of this length and stride.
  [[nodiscard]] Index run() const { return scattered() ? 1 : sizes_[axes_ - 1]; }
  [[nodiscard]] Index stride() const { return scattered() ? 0 : strides_[axes_ - 1]; }

private:
  [[nodiscard]] bool scattered() const { return axes_ == 0 || (axes_ == 1 && picks_ != nullptr); }

  int axes_ = 0;
  Index size_ = 1;
  std::array<Index, kMaxAxes> sizes_;
  std::array<Index, kMaxAxes> strides_;
  const std::int64_t *picks_ = nullptr;
};

class Unfolding {
public:
  // Axes [first, last) count the rows; the others, axis 0 among them, count the columns.
  Unfolding(const View &view, int first, int last);

  [[nodiscard]] Index rows() const { return rows_.size(); }
  [[nodiscard]] Index columns() const { return columns_.size(); }

  // Panels move fastest if they hold whole runs of this many columns.
  [[nodiscard]] Index run() const { return by_column_ ? 1 : columns_.run(); }

  // Fills a (rows x width) panel with `count` columns from `first` on, and zeros after them.
  template <class T> void load(Index first, Index count, T *panel, Index width, simd::Ahead *ahead = nullptr) const;
  template <class T> void store(Index first, Index count, const T *panel, Index width) const;

  // Lists the memory of those columns from `list` on, as far as `end`. Returns where it stopped.
  simd::Stretch *list_memory(Index first, Index count, simd::Stretch *list, simd::Stretch *end) const;

private:
  template <class Move> void each_row_block(Index first, Index count, const Move &move) const;
  template <class T, class Move> void each_column_block(Index first, Index count, const Move &move) const;

  [[nodiscard]] bool columns_adjoin() const {
    return rows_.run() == rows() && columns_.stride() == rows() * rows_.stride();
  }

  char *data_;
  Scalar type_;
  Walk rows_;
  Walk columns_;
  // Neighbours in memory are in one column, so a panel is a transposition.
  bool by_column_;
  Workspace<Index> row_offsets_;
};

} // namespace htcore
