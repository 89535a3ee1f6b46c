// Chooses the leaf of one axis of a tile, by trying some on a sample of its lines.
#pragma once

#include "htcore/codec/leaves.hpp"

namespace htcore::codec {

// What a tile's leaves are chosen from.
struct LeafChoices {
  const std::vector<LearnedLeaf> &leaves; // the chunk's
  Shape numbers;                          // for each axis, that of the one learned for this tile, or -1
  int passes; // through the leaves, in encoding: long blocks must save more if there are two
};

// Returns the leaf's code. The values are scaled so that a step near 1 suits them.
Index choose_leaf(const float *values, const Shape &shape, Index axis, const LeafChoices &choices);

} // namespace htcore::codec
