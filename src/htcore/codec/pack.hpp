// From an array to a chunk. docs/format-chunk.md specifies its bytes.
#pragma once

#include "htcore/codec/options.hpp"

namespace htcore::codec {

struct Packed {
  Index size;
  double error; // the relative one that `rtol` bounds; only measured if there are samples or `rtol`
};

// These throw std::invalid_argument for options that do not fit the array. They need the default rounding mode, and
// subnormal numbers.

// The room that `pack` needs. It touches little more of it than the chunk takes.
Index packing_room(const Array &array, const Options &options);
// The same input gives the same bytes on every CPU and any number of threads.
Packed pack(const Array &array, const Options &options, std::uint8_t *out);

} // namespace htcore::codec
