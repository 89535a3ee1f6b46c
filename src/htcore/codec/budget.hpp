// What the bounds allow each group, and how much of that some errors use.
#pragma once

#include "htcore/codec/moments.hpp"
#include "htcore/codec/options.hpp"

namespace htcore::codec {

// A group is one field of one sample. Its error is the sum of its values' squared errors, in squares of its
// `tolerance`. With `Peers`, the budget is that of all their arrays, and its constructor and `relative_error` are
// collective.
class ErrorBudget {
public:
  // Whether the constructor needs the groups' ranges. Under `rtol` it needs all their moments.
  static bool needs_ranges(const Options &options);
  // `moments` has every group's, over all subdomains, or is empty if they are not needed.
  ErrorBudget(const Options &options, const Tiling &tiling, const std::vector<Moments> &moments);

  [[nodiscard]] Index number(const Tile &tile, Index group) const { return tile.group_in_array(group, fields_); }

  // The most that a real number of this group may be off. `pointwise_rtol` may allow some less.
  [[nodiscard]] double limit(Index group) const { return limits_[group % static_cast<Index>(limits_.size())]; }
  // `pointwise_rtol` and its floor, for a real number of this field.
  [[nodiscard]] std::pair<double, double> pointwise(Index field) const;
  // The root mean square error that `rtol` allows; without that, the limit.
  [[nodiscard]] double tolerance(Index group) const { return tolerances_.empty() ? limit(group) : tolerances_[group]; }
  // The group's quantiser step is the common step times this, which is near its tolerance. 0 if it must be exact.
  [[nodiscard]] double gain(Index group) const { return gains_[group % static_cast<Index>(gains_.size())]; }

  // The share of the allowed squared error that `errors` use: 1 where they just meet `rtol`. They are those of the
  // groups from `first` on, or under a bound on the batch any numbers that sum to its error.
  [[nodiscard]] double used(Index first, const std::vector<double> &errors) const;
  // Whether their limits hold so many groups to less than this step, so that a larger one would change little.
  [[nodiscard]] bool is_limited(Index first, Index count, double step) const;
  // Where each of these groups has its own bound, and most are far from it: gains that move them towards it. Else none.
  [[nodiscard]] std::vector<double> balanced_gains(Index first, const std::vector<double> &errors) const;
  // Calls for different samples may run at once.
  void swap_gains(Index first, std::vector<double> &gains) {
    std::swap_ranges(gains.begin(), gains.end(), gains_.begin() + first);
  }
  // The relative error that `rtol` bounds, from all groups' moments, and their errors in this process.
  [[nodiscard]] double relative_error(const std::vector<Moments> &moments, const std::vector<double> &errors) const;

private:
  // What a bound on the whole batch is relative to.
  struct BatchNorm {
    std::vector<double> scales; // what normalising divides each group by, up to a common factor; 0 for a constant
    double count = 0;           // of the values in groups with a scale
    double squares = 0;         // the sum of their squares, after that division
  };

  [[nodiscard]] double size_of(const Moments &group) const;
  [[nodiscard]] BatchNorm batch_norm(const std::vector<Moments> &moments) const;
  void set_limits(const Options &options, const std::vector<Moments> &moments);
  void even_gains(Index samples);

  Bounds bounds_;
  Peers peers_;
  bool subdomain_, complex_;
  Index fields_;
  BatchNorm batch_;
  std::vector<double> limits_, gains_; // for each group; or for each field, if all samples have the same
  std::vector<double> tolerances_, counts_;
};

} // namespace htcore::codec
