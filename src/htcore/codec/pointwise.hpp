// A tile's values as levels of logarithmic grids, which are checked against the bounds as a reader will decode them.
#pragma once

#include "htcore/codec/budget.hpp"
#include "htcore/codec/logarithmic.hpp"
#include "htcore/codec/tile_values.hpp"

namespace htcore::codec {

template <class T> class PointwiseQuantiser {
public:
  // `scaling` is that of an even grid which keeps the other bounds.
  PointwiseQuantiser(const TileValues<T> &own, const Tile &tile, const ErrorBudget &budget, Scaling scaling);

  [[nodiscard]] const Scaling &scaling() const { return scaling_; }
  // The largest size of a level; infinite if a field has no grid.
  [[nodiscard]] double largest() const;
  // Whether the levels near 0 are far from most values, so that zeros and signs are better stored apart.
  [[nodiscard]] bool has_gap_at_zero() const;
  // False if a value would miss its bound; or, if `repeatable`, change when it is decoded and quantised again.
  template <class Level> bool quantise(bool repeatable, Level *levels) const;
  // At most kPiece values of one group, from value `first` of the tile on.
  void decode(Index first, Index count, T *values) const;
  void write(Bytes &out) const;

private:
  [[nodiscard]] simd::Compander compander(Index group) const;

  const TileValues<T> &own_;
  const Tile &tile_;
  const ErrorBudget &budget_;
  Scaling scaling_;
  std::vector<LogGrid> grids_; // for each field, or none
};

} // namespace htcore::codec
