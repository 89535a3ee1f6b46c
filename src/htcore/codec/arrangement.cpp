#include "htcore/codec/arrangement.hpp"

#include <algorithm>

namespace htcore::codec {
namespace {

constexpr Index kLongAxis = 32;
constexpr Index kLeastLines = 16;
constexpr Index kLeastCut = 1024;

} // namespace

Arrangement::Arrangement(const Shape &tile) {
  for (Index axis = 0; axis < static_cast<Index>(tile.size()); ++axis) {
    if (tile[axis] > 1) {
      shape_.push_back(tile[axis]);
      origins_.push_back(axis);
    }
  }
  while (static_cast<Index>(shape_.size()) > kMostModeAxes) { // joins the last of the smallest pairs
    Index first = 0;
    for (Index axis = 1; axis + 1 < static_cast<Index>(shape_.size()); ++axis) {
      first = shape_[axis] * shape_[axis + 1] <= shape_[first] * shape_[first + 1] ? axis : first;
    }
    shape_[first + 1] *= shape_[first];
    origins_[first + 1] = -1;
    shape_.erase(shape_.begin() + first);
    origins_.erase(origins_.begin() + first);
  }
  if (!shape_.empty()) {
    const auto axes = static_cast<Index>(shape_.size());
    const Index longest = shape_.rend() - std::max_element(shape_.rbegin(), shape_.rend()) - 1;
    const bool cut = shape_[longest] >= kLeastCut && product(shape_) < kLeastLines * shape_[longest];
    const Index last = cut || shape_.back() < kLongAxis ? longest : axes - 1;
    outer_ = product(shape_, 0, last);
    length_ = shape_[last];
    inner_ = product(shape_, last + 1, axes);
    if (cut) {
      segments_ = length_ < 16 * kLeastCut ? 32 : 128;
      shape_[last] = ceil_div(length_, segments_);
      origins_[last] = -1;
      shape_.push_back(segments_);
      origins_.push_back(-1);
    } else {
      std::rotate(shape_.begin() + last, shape_.begin() + last + 1, shape_.end());
      std::rotate(origins_.begin() + last, origins_.begin() + last + 1, origins_.end());
    }
  }
  while (shape_.size() < 2) {
    shape_.insert(shape_.begin(), 1);
    origins_.insert(origins_.begin(), -1);
  }
}

void Arrangement::move(const char *from, char *to, bool forward) const {
  const auto transpose = vectorised().transpose;
  // Transposes a tile's (rows, columns) at `plain` to or from the arranged (columns, rows) at `moved`.
  const auto flip = [&](Index plain, Index rows, Index columns, Index moved, Index pitch) {
    if (forward) {
      transpose(from + (4 * plain), columns, rows, columns, to + (4 * moved), pitch);
    } else {
      transpose(from + (4 * moved), pitch, columns, rows, to + (4 * plain), columns);
    }
  };
  const Index lines = ceil_div(length_, segments_);
  for (Index slab = 0; slab < outer_; ++slab) {
    const Index plain = slab * length_ * inner_;
    const Index moved = slab * inner_ * lines * segments_;
    if (segments_ == 1) {
      flip(plain, length_, inner_, moved, length_);
      continue;
    }
    // A segment's values are (lines, inner), and all of them become (lines, inner, segments).
    const Index whole = length_ / lines;
    flip(plain, whole, lines * inner_, moved, segments_);
    for (Index at = whole * lines * inner_; at < (forward ? segments_ * lines : length_) * inner_; ++at) {
      // The last value along the axis is repeated to fill the segments.
      const Index source = plain + (at < length_ * inner_ ? at : ((length_ - 1) * inner_) + (at % inner_));
      const Index target = moved + (at % (lines * inner_) * segments_) + (at / (lines * inner_));
      std::memcpy(to + (4 * (forward ? target : source)), from + (4 * (forward ? source : target)), 4);
    }
  }
}

} // namespace htcore::codec
