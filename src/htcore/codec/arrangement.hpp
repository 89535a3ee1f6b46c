// A tile's axes as its modes see them: at most five, of which the last is long, since vectors run along it.
#pragma once

#include "htcore/codec/common.hpp"

namespace htcore::codec {

constexpr Index kMostModeAxes = 5;

class Arrangement {
public:
  explicit Arrangement(const Shape &tile);

  // Has at least two axes. A tile with one long axis is cut into segments, which lie side by side along the last.
  [[nodiscard]] const Shape &shape() const { return shape_; }
  [[nodiscard]] Index size() const { return product(shape_); }
  // For each axis, the one of the tile that it is, or -1.
  [[nodiscard]] const Shape &origins() const { return origins_; }

  template <class T> [[nodiscard]] Buffer<T> arranged(Buffer<T> values) const { return moved(std::move(values), true); }
  template <class T> [[nodiscard]] Buffer<T> restored(Buffer<T> values) const {
    return moved(std::move(values), false);
  }

private:
  template <class T> Buffer<T> moved(Buffer<T> values, bool forward) const {
    static_assert(sizeof(T) == 4);
    if (inner_ == 1 && segments_ == 1) {
      return values;
    }
    Buffer<T> result(size());
    move(reinterpret_cast<const char *>(values.data()), reinterpret_cast<char *>(result.data()), forward);
    return result;
  }

  void move(const char *from, char *to, bool forward) const;

  // The tile is (outer, length, inner), and the middle axis is cut into segments or moved to the end.
  Index outer_ = 1, length_ = 1, inner_ = 1, segments_ = 1;
  Shape shape_, origins_;
};

} // namespace htcore::codec
