// Codes an array of integers row by row. A row's contexts come from the rows one step back along each other axis, so
// no value depends on another of its own vector.
#pragma once

#include "htcore/codec/bits.hpp"

#include <functional>

namespace htcore::codec {

struct Rows {
  Shape counts;     // along each axis but the rows' own
  Index length = 0; // of a row
  Index unit = 1;   // a row is cut after a multiple of this many values
  // A flag for each value of a row that is known to be 0, or null for none. May be empty.
  std::function<const std::uint8_t *(Index row)> skipped;

  [[nodiscard]] Index count() const { return product(counts); }
};

// Along the last axis of an array, or its last few if that is short. `missing` is null, or flags the skipped places.
Rows rows_of(const Shape &shape, const std::uint8_t *missing);

// What the encoder is free to choose.
struct RowModel {
  int keep = 0;           // the weight of a value's context beside its magnitude, in sixteenths
  int side = 0;           // the weight of each of its two neighbours in the row, in sixteenths
  bool trimmed = false;   // trailing zeros are left out, along every axis
  bool gains = false;     // each row has a factor for its contexts
  bool trellis = false;   // the values are levels of the trellis. The caller stores this
  bool all_lanes = false; // of the entropy coder, however few bytes these rows take
};

// For each row, the number of values after which all are 0.
using Extents = std::vector<std::int32_t>;

Extents encode_rows(const Rows &rows, RowModel model, const std::int32_t *values, Bytes &out);
// Writes past the end.
Extents decode_rows(const Rows &rows, bool trellis, ByteReader &in, std::int32_t *values);

} // namespace htcore::codec
