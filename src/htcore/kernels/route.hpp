// Contractions in a row, and how to fuse them into as few passes through memory as the cache allows.
// How they are fused never changes a bit of the result.
#pragma once

#include "htcore/kernels/pass.hpp"

#include <optional>
#include <vector>

namespace htcore {

// Axes [first, last) of a sample.
struct Span {
  int first = 0;
  int last = 0;
};

template <class T> struct Route {
  struct Leg {
    Span span;
    const Contraction<T> *contraction;
  };

  // An axis that the first `legs` legs leave alone, and where they leave it.
  struct IdleAxis {
    int legs;
    int before;
    int after;
  };

  std::vector<Shape> shapes; // of a sample, before each leg and after the last
  std::vector<Leg> legs;

  [[nodiscard]] int size() const { return static_cast<int>(legs.size()); }
  [[nodiscard]] Route part(int begin, int end) const;
  // With that axis, idle throughout, cut to one index.
  [[nodiscard]] Route sliced(int axis) const;
  // The one that stays idle longest. It may not end within `reduced`.
  [[nodiscard]] std::optional<IdleAxis> idle_axis(const Span *reduced) const;

  // `reduced`, if given, are axes of the result.
  [[nodiscard]] std::vector<Pass<T>> passes(Index samples, const Span *reduced, int threads) const;
};

} // namespace htcore
