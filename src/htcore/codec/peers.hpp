// The processes whose arrays share one bound. Each packs a chunk of its own, and all choose the same steps.
#pragma once

#include "htcore/codec/moments.hpp"
#include "htcore/support/index.hpp"

#include <functional>
#include <vector>

namespace htcore::codec {

// By default, one process alone. Every method is collective: all processes call it, in the same order, and get the
// same bits. So any choice that leads to such a call must be made from the results of earlier ones.
struct Peers {
  Index rank = 0, size = 1;
  // Replaces each number by its sum over the processes. It is called on the thread that packs, and may throw.
  std::function<void(std::vector<double> &)> add;

  [[nodiscard]] bool alone() const { return size == 1; }

  [[nodiscard]] std::vector<double> sum(std::vector<double> values) const {
    if (!alone()) {
      add(values);
    }
    return values;
  }

  [[nodiscard]] bool any(bool own) const { return sum({own ? 1.0 : 0.0})[0] > 0; }

  // All processes' values, one after the other. Each gives as many.
  [[nodiscard]] std::vector<double> gather(const std::vector<double> &own) const {
    std::vector<double> all(own.size() * size);
    std::copy(own.begin(), own.end(), all.begin() + (rank * static_cast<Index>(own.size())));
    return sum(std::move(all));
  }

  // The moments of whole groups, from those of each process's part of them.
  [[nodiscard]] std::vector<Moments> join(const std::vector<Moments> &own) const {
    constexpr std::size_t kFigures = 5;
    std::vector<double> figures;
    for (const Moments &part : own) {
      figures.insert(figures.end(), {part.count, part.mean, part.deviation, part.low, part.high});
    }
    figures = gather(figures);
    std::vector<Moments> whole(own.size());
    for (std::size_t at = 0; at < figures.size(); at += kFigures) {
      whole[at / kFigures % whole.size()] +=
          {figures[at], figures[at + 1], figures[at + 2], figures[at + 3], figures[at + 4]};
    }
    return whole;
  }
};

} // namespace htcore::codec
