// Chooses a tile's mode, and writes it.
#pragma once

#include "htcore/codec/budget.hpp"
#include "htcore/codec/error_curve.hpp"
#include "htcore/codec/leaf_search.hpp"
#include "htcore/codec/learning.hpp"

namespace htcore::codec {

// What a tile's search for leaves has found, so that later rounds need not repeat it.
struct SearchedLeaves {
  Shape codes;
  bool final = false; // the learned leaves have been tried too
  bool uses_reference = true;
};

// All that the tiles of a chunk share.
struct Plan {
  const Array &array;
  const Options &options;
  const Tiling &tiling;
  ErrorBudget &budget; // rate control changes the gains between rounds
  const LearnedLeaves &learned;
  std::vector<SearchedLeaves> &searched_leaves; // for each tile, or empty if none may search
  bool thorough;                                // the search takes several rounds, on more lines
};

struct EncodedTile {
  Bytes bytes;
  bool masked = false;
  bool uses_reference = false;
  Shape learned_leaves; // the numbers of those that it uses
  // For each of its groups: the errors if there are samples or `rtol`, and the moments if there are samples and no
  // `rtol`.
  std::vector<double> errors;
  std::vector<Moments> moments;
};

// The step that spends a tolerance of 1 on rounding alone.
constexpr double kUsualStep = 3.46;

// Without `rtol`, only their counts and ranges.
std::vector<Moments> measure_tile(const Array &array, const Options &options, const Tile &tile);
// With errors and steps in multiples of kUsualStep times the groups' gains.
ErrorCurve tile_curve(const Plan &plan, const Tile &tile);
// Lines of a tile along an axis of the array, which the tile has from index `start`.
struct AxisLines {
  Index axis, start;
  DrawnLines lines;
  double bits; // with the best leaf that is not learned
};
// For those of the `tried` axes that could have a learned leaf.
std::vector<AxisLines> tile_lines(const Plan &plan, const Tile &tile, double step, const std::vector<bool> &tried);
// A group's step is at most `step` times its gain, and the bounds on each value hold whatever that is.
EncodedTile encode_tile(const Plan &plan, const Tile &tile, double step);

} // namespace htcore::codec
