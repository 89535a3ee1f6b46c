// What a chain can gather from an unfolding as it passes: a square summary of its rows.
#pragma once

#include "htcore/kernels/simd/table.hpp"

#include <algorithm>

namespace htcore {

template <class T> class Reduction {
public:
  Reduction() = default;
  Reduction(const Reduction &) = delete;
  Reduction &operator=(const Reduction &) = delete;
  virtual ~Reduction() = default;

  // Takes in a panel, and may destroy it. Each part is used by one thread at a time.
  virtual void add(int part, T *panel, simd::Slabs slabs, simd::Ahead &ahead) = 0;
  [[nodiscard]] virtual int parts() const = 0;
  // For each column of the unfolding, which also reads `rows` values.
  [[nodiscard]] virtual double flops() const = 0;
};

// Each part has a rows x rows matrix of its own, so large ones get fewer threads.
constexpr int reduction_parts(Index rows, int threads) {
  constexpr Index kMostValues = 512 * kMiB / sizeof(double);
  const Index fitting = 1 + (kMostValues / ((rows * rows) + 1));
  return static_cast<int>(std::clamp<Index>(threads, 1, fitting));
}

} // namespace htcore
