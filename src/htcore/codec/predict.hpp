// Codes integers as their differences along some axes.
#pragma once

#include "htcore/codec/filter.hpp"

#include <optional>

namespace htcore::codec {

struct Predictor {
  Shape orders;          // how often each axis is differenced
  std::int32_t base = 0; // taken from all values first
  double bits = 0;       // estimated for each value, on a sample
  double quiet = 0;      // the share of the sample's runs whose residuals are nearly all 0
  // Groups of values share a stored context, which is quicker and takes a few more bits than one for each.
  bool grouped = false;
  std::optional<Filter> filter = std::nullopt; // follows the differences
  bool all_lanes = false;                      // as in RowModel
};

Predictor choose_predictor(const std::int32_t *values, const Shape &shape);

// The same with a filter in place of some differences, if that seems to take fewer bits. No value may be missing.
Predictor with_filter(const std::int32_t *values, const Shape &shape, Predictor plain);

// For each value, on a sample.
double predicted_bits(const std::int32_t *values, const Shape &shape, const Predictor &predictor);

// `missing` is null, or flags the values that are left out and decode to the base. Overwrites `values`.
void encode_predicted(std::int32_t *values, const Shape &shape, const Predictor &predictor, const std::uint8_t *missing,
                      Bytes &out);
Buffer<std::int32_t> decode_predicted(const Shape &shape, const std::uint8_t *missing, ByteReader &in,
                                      bool may_group = true);

} // namespace htcore::codec
