// The ways to write a tile, among which tile_encoder.cpp chooses. Each replaces what the draft held after its mask.
#pragma once

#include "htcore/codec/tile_draft.hpp"

namespace htcore::codec {

// exact_tile.cpp. The last takes the first that applies of constant, packed, whole and bits.
template <class T> void write_raw(TileDraft<T> &draft);
template <class T> void write_bits(TileDraft<T> &draft);
template <class T> void write_exact(TileDraft<T> &draft);

// logarithmic_tile.cpp. `even` keeps the bounds besides `pointwise_rtol`.
template <class T> void write_logarithmic(TileDraft<T> &draft, const Scaling &even);

// transform_tile.cpp. An `Encoder` is the `LevelEncoder` of the tile's grid.
template <class T> ErrorCurve curve_of(TileDraft<T> &draft);
template <class T> std::vector<AxisLines> lines_of(TileDraft<T> &draft, double step, const std::vector<bool> &tried);
template <class T, class Encoder>
bool may_transform(const TileDraft<T> &draft, const Encoder &grid, const Predictor &plain);
template <class T, class Encoder>
bool write_transform_below(TileDraft<T> &draft, const StepChoice &steps, const Scaling &grid, Encoder &on_grid);

} // namespace htcore::codec
