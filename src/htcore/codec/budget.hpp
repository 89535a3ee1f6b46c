// What the bounds allow each group, and how much of that some errors use.
#pragma once

#include "htcore/codec/moments.hpp"
#include "htcore/codec/options.hpp"

namespace htcore::codec {

// A group's error is the sum of its values' squared errors, in multiples of its `tolerance`.
class ErrorBudget {
public:
  // Under `rtol`, `moments` has every group's; otherwise it is not read.
  ErrorBudget(const Bounds &bounds, const Tiling &tiling, const std::vector<Moments> &moments);

  [[nodiscard]] Index number(const Tile &tile, Index group) const { return tile.group_in_array(group, fields_); }

  // The most that a real number of this field may be off.
  [[nodiscard]] double limit(Index field) const { return limits_[limits_.size() == 1 ? 0 : field]; }
  // The root mean square error that `rtol` allows; without that, the limit.
  [[nodiscard]] double tolerance(Index group) const {
    return tolerances_.empty() ? limit(group % fields_) : tolerances_[group];
  }
  // The group's share of a common step, near its tolerance. 0 if it must be exact.
  [[nodiscard]] double gain(Index group) const { return gains_[tolerances_.empty() ? group % fields_ : group]; }

  // Of the groups from `first` on: 1 where their errors just meet `rtol`.
  [[nodiscard]] double used(Index first, const std::vector<double> &errors) const;
  // Whether `max_error` holds so many groups to less than this step, so that a larger one would change little.
  [[nodiscard]] bool is_limited(Index first, Index count, double step) const;
  // Where each of these groups has its own bound, and most are far from it: gains that move them towards it. Else none.
  [[nodiscard]] std::vector<double> balanced_gains(Index first, const std::vector<double> &errors) const;
  // Calls for different samples may run at once.
  void swap_gains(Index first, std::vector<double> &gains) {
    std::swap_ranges(gains.begin(), gains.end(), gains_.begin() + first);
  }
  // The relative error that `rtol` bounds, for all groups.
  [[nodiscard]] double relative_error(const std::vector<Moments> &moments, const std::vector<double> &errors) const;

private:
  [[nodiscard]] double size_of(const Moments &group) const;
  [[nodiscard]] std::vector<double> scales_of(const std::vector<Moments> &moments) const;
  [[nodiscard]] double scaled_squares(const std::vector<Moments> &moments, const std::vector<double> &scales) const;
  void even_gains(Index samples);

  Bounds bounds_;
  Index fields_;
  std::vector<double> limits_, tolerances_, gains_, counts_;
};

} // namespace htcore::codec
