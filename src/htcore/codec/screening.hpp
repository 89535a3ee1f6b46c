// A quick test of whether a tile on a grid is worth trying with a transform, which takes longer than all of the grid.
#pragma once

#include "htcore/codec/predict.hpp"

namespace htcore::codec {

// Whether, in boxes of the grid's arranged levels, a transform takes less than about this share of the grid's bits.
bool transform_seems_below(double share, const std::int32_t *levels, const Shape &shape, const Predictor &predictor);

} // namespace htcore::codec
