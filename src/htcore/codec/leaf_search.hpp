// The wider search of `effort="small"`: leaves are tried on lines of a tile's coefficients, so that each axis is seen
// as the others' leaves have left it.
#pragma once

#include "htcore/codec/leaf_choice.hpp"
#include "htcore/codec/tucker.hpp"

namespace htcore::codec {

// Lines along one axis, with that axis's leaf undone. A line is drawn as often as its share of the bits calls for.
struct DrawnLines {
  Index size = 0, count = 0;
  std::vector<float> values;  // (size, count)
  std::vector<float> weights; // how many of the tile's lines each stands for

  // Estimated, for the whole tile with this leaf.
  [[nodiscard]] double bits(const Leaf &leaf) const;
};

class LeafSearch {
public:
  // The coefficients are in steps.
  LeafSearch(const Tucker &tucker, const float *coefficients);

  // As many as have about so many values, within limits.
  [[nodiscard]] DrawnLines lines(Index axis, Index values) const;
  // Changes the codes of the leaves that others would beat. Returns the share of the bits that this should save.
  double improve(const LeafChoices &choices, Index values, Shape &codes) const;

private:
  [[nodiscard]] Index place_at(double bits) const;

  const Tucker &tucker_;
  const float *coefficients_;
  Index depth_, width_;        // a cell is a column of `depth_` coefficients, `width_` apart
  std::vector<double> totals_; // the bits of the cells up to each
};

} // namespace htcore::codec
