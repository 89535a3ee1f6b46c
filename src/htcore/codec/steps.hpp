// The largest steps that keep the bounds on each value in a tile, whatever is lost to rounding on the way back.
#pragma once

#include "htcore/codec/budget.hpp"
#include "htcore/codec/tile_format.hpp"

namespace htcore::codec {

// The distance between the floats of this type near `peak`.
double spacing(Type type, double peak);

struct TransformScaling {
  Scaling scaling;
  std::optional<float> limit; // of a scaled value's error, under a bound on each value
  float largest_step;         // of the coefficients, under `rtol`
};

class StepChoice {
public:
  // `ranges` and `valid` are those of the tile's groups.
  StepChoice(const ErrorBudget &budget, const Options &options, const Tile &tile, const std::vector<Range> &ranges,
             const Shape &valid, double step);

  // The largest value over the smallest step; infinite if only exact values will do.
  [[nodiscard]] double levels() const;
  // Whether only a logarithmic grid keeps the bounds. Its gaps must not exceed those of `grid`.
  [[nodiscard]] bool logarithmic() const { return logarithmic_; }
  // None where the mode's arithmetic is too coarse.
  [[nodiscard]] std::optional<Scaling> grid(bool whole) const;
  [[nodiscard]] std::optional<TransformScaling> transform(const std::vector<double> &means) const;
  // The largest size of a level on this grid, or of a scaled value.
  [[nodiscard]] double largest(const Scaling &scaling) const;

private:
  [[nodiscard]] double room(Index group) const;
  [[nodiscard]] std::optional<Scaling> repeatable_grid() const;
  template <class Bound> [[nodiscard]] double least_step(const Scaling &scaling, const Bound &bound) const;
  static void drop_gains(Scaling &scaling);

  Type type_;
  const std::vector<Range> &ranges_;
  std::vector<double> limits_; // for each group
  Scaling wanted_;             // by `rtol` alone
  bool repeatable_, logarithmic_ = false, exact_ = false;
};

} // namespace htcore::codec
