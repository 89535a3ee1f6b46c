// Packed tiles: floats that were unpacked from integers, as CF's `scale_factor` and `add_offset` say.
#pragma once

#include "htcore/codec/options.hpp"
#include "htcore/codec/tile_format.hpp"

namespace htcore::codec {

// Successive groups of a tile that have one packing.
struct PackedRun {
  Index groups;
  Packing packing;
};

// The product is rounded before the sum, as it is in NumPy.
template <class T> T unpacked(std::int32_t level, const Packing &packing) {
  return (static_cast<T>(level) * static_cast<T>(packing.scale)) + static_cast<T>(packing.offset);
}

template <class T> bool is_plain_nan(T value) {
  return bits_as<BitsOf<T>>(value) == bits_as<BitsOf<T>>(std::numeric_limits<T>::quiet_NaN());
}

// Whether each value is NaN or has a level that gives its very bits.
template <class T> bool find_levels(const T *values, Index size, const Packing &packing, std::int32_t *levels) {
  constexpr double kRounding = 0x1.8p52; // adding it leaves no fraction
  const double factor = 1 / packing.scale;
  std::int32_t level = 0;
  for (Index at = 0; at < size; ++at) {
    if (!is_plain_nan(values[at])) {
      const double nearest = (((values[at] - packing.offset) * factor) + kRounding) - kRounding;
      if (!(std::abs(nearest) < INT32_MAX)) {
        return false;
      }
      level = static_cast<std::int32_t>(nearest);
      if (bits_as<BitsOf<T>>(unpacked<T>(level, packing)) != bits_as<BitsOf<T>>(values[at])) {
        return false;
      }
    }
    levels[at] = level;
  }
  return true;
}

// Empty unless each group has one of the `packings`. They are tried in turn, from that of the group before.
template <class T>
std::vector<PackedRun> find_runs(const T *values, Index groups, Index group_size, const std::vector<Packing> &packings,
                                 std::int32_t *levels) {
  std::vector<PackedRun> runs;
  for (std::size_t current = 0; groups > 0; --groups, values += group_size, levels += group_size) {
    std::size_t tried = 0;
    for (; tried < packings.size() && !find_levels(values, group_size, packings[current], levels); ++tried) {
      current = (current + 1) % packings.size();
    }
    if (tried == packings.size()) {
      return {};
    }
    if (tried > 0 || runs.empty()) {
      runs.push_back({0, packings[current]});
    }
    ++runs.back().groups;
  }
  return runs;
}

inline void write_runs(const std::vector<PackedRun> &runs, Type type, Bytes &out) {
  for (const PackedRun &run : runs) {
    put_number(out, run.groups);
    put_value(out, type, run.packing.scale);
    put_value(out, type, run.packing.offset);
  }
}

inline std::vector<PackedRun> read_runs(Index groups, Type type, ByteReader &in) {
  require(type == Type::f32 || type == Type::f64, "a packed tile is not of float32 or float64");
  std::vector<PackedRun> runs;
  for (; groups > 0; groups -= runs.back().groups) {
    const Index count = in.number(1, groups);
    const double scale = get_value(in, type);
    const double offset = get_value(in, type);
    require(std::isfinite(scale) && std::isfinite(offset), "a packing is not finite");
    runs.push_back({count, {scale, offset}});
  }
  return runs;
}

} // namespace htcore::codec
