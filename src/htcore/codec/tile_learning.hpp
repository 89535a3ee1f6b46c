// With `Effort::small`, leaves are learned from the coefficients of some tiles, for axes of any size up to the limit.
#pragma once

#include "htcore/codec/tile_encoder.hpp"

namespace htcore::codec {

// Adds those to `learned` that repay their bytes, and those of the dictionary that serve as well.
void learn_from_tiles(const Plan &plan, const std::vector<double> &similarities, LearnedLeaves &learned);

} // namespace htcore::codec
