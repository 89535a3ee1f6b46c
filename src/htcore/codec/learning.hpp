// Learns leaves from lines of the whole array, so that the tiles along the other axes share them and their bytes.
#pragma once

#include "htcore/codec/budget.hpp"
#include "htcore/codec/leaves.hpp"

#include <functional>
#include <map>
#include <mutex>

namespace htcore::codec {

// For each axis, how alike its lines are in their fine detail, from 0 to 1. High for the bands of a spectrum.
std::vector<double> line_similarities(const Array &array, const Options &options);
// The axis that tiles should not cut, or -1.
Index axis_to_keep_whole(const std::vector<double> &similarities);

// Variances are in squared steps.
struct FitOptions {
  double negligible;  // at this variance, a coefficient costs nothing in any basis
  double full_weight; // a line of greater variance is scaled down to this, since bits grow slowly with size
  Index most_vectors;
};

// For `lines` of shape (size, count), in steps, which stand for so many `served` ones.
LearnedLeaf::Weights fit_leaf(const std::vector<float> &lines, Index size, double served, const FitOptions &options);

// A leaf is learned when a tile first asks for it, so chunks without transform tiles pay nothing.
class LearnedLeaves {
public:
  // `step` is the likely one, in multiples of the gains. Without `similarities` there are no leaves.
  LearnedLeaves(const Array &array, const Options &options, const Tiling &tiling, const ErrorBudget &budget,
                const std::vector<double> &similarities, double step);

  // For the tiles that start at this index of this axis. An empty leaf, or one that there is no room for, is dropped.
  void add(Index axis, Index start, LearnedLeaf leaf);

  // Whether the lines along some axis are so alike that a learned leaf would gain much.
  [[nodiscard]] bool low_rank() const { return low_rank_; }
  // Of the leaf for the tiles that start at this index of this axis, or -1. May be called from many threads.
  [[nodiscard]] Index number(Index axis, Index start) const;
  [[nodiscard]] const std::vector<LearnedLeaf> &leaves() const { return leaves_; }

private:
  struct Slot {
    Index number = 0;
    Index size = 0; // 0 once it is learned
    std::mutex mutex;
  };

  std::function<LearnedLeaf(Index axis, Index start, Index size)> learn_;
  bool low_rank_;
  Index room_ = kMostLeafEntries;
  mutable std::vector<LearnedLeaf> leaves_;
  mutable std::map<std::pair<Index, Index>, Slot> slots_;
};

} // namespace htcore::codec
