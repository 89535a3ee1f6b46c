// From a tile's bytes to its values.
#pragma once

#include "htcore/codec/header.hpp"

#include <functional>

namespace htcore::codec {

// Both arrays are dense, with the tile's `shape`.
struct DecodedTile {
  Array values;              // in the chunk's real type, or a float that holds it
  std::optional<Array> mask; // if any value is masked
};

// What `use` is given lasts until it returns. It is not called if the values could go straight to `whole`, which has
// the tile's `shape`. So has the `reference`; without one, a tile that needs it is read as if it were NaN.
void decode_tile(const Header &header, const Tile &tile, ByteSpan bytes, const std::optional<Array> &reference,
                 const std::optional<Array> &whole, const std::function<void(const DecodedTile &)> &use);

} // namespace htcore::codec
