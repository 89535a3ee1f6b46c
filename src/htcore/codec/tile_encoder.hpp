// Chooses a tile's mode, and writes it.
#pragma once

#include "htcore/codec/budget.hpp"
#include "htcore/codec/error_curve.hpp"
#include "htcore/codec/learning.hpp"

namespace htcore::codec {

// All that the tiles of a chunk share.
struct Plan {
  const Array &array;
  const Options &options;
  const Tiling &tiling;
  ErrorBudget &budget; // rate control changes the gains between rounds
  const LearnedLeaves &learned;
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

std::vector<Moments> measure_tile(const Array &array, const Options &options, const Tile &tile);
// With errors and steps in multiples of kUsualStep times the groups' gains.
ErrorCurve tile_curve(const Plan &plan, const Tile &tile);
// A group's step is at most `step` times its gain, and `max_error` holds whatever that is.
EncodedTile encode_tile(const Plan &plan, const Tile &tile, double step);

} // namespace htcore::codec
