// Encodes a chunk's tiles with the largest step that keeps `rtol`.
#pragma once

#include "htcore/codec/tile_encoder.hpp"
#include "htcore/codec/tile_store.hpp"

namespace htcore::codec {

// The most bytes that so many tiles of so many values, in all, can take.
Index largest_tiles(const Options &options, Index tiles, Index values);

// Returns what each tile's encoder has found, without its bytes, which are in the store.
std::vector<EncodedTile> encode_tiles(const Plan &plan, TileStore &store);

} // namespace htcore::codec
