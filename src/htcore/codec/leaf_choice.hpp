// Chooses the leaf of each axis of a tile, by trying some on a sample of its lines.
#pragma once

#include "htcore/codec/leaves.hpp"

namespace htcore::codec {

// What a tile's leaves are chosen from.
struct LeafChoices {
  const std::vector<LearnedLeaf> &leaves; // the chunk's
  Shape numbers;                          // for each axis, that of the one learned for this tile, or -1
  int passes; // through the leaves, in encoding: long blocks must save more if there are two
};

// The leaves' codes. The values are scaled so that a step near 1 suits them, as is the `reference` unless it is null.
Shape choose_leaves(const float *values, const float *reference, const Shape &shape, const LeafChoices &choices);

} // namespace htcore::codec
