// How an array is cut into tiles, and the order of a tile's values.
#pragma once

#include "htcore/codec/array.hpp"

namespace htcore::codec {

// What the axes mean. A group is one field of one sample.
struct Roles {
  bool samples = false; // axis 0 counts them
  Index field_axis = -1;
  // If the array is a subdomain of its samples, the values in a whole one. A chunk does not store it.
  Index whole_sample = 0;

  [[nodiscard]] bool subdomain() const { return whole_sample > 0; }
};

// A tile's place. Its values are in C order of the samples, the fields and then the other axes, so groups are runs.
struct Tile {
  Index number = 0;
  Shape start, sizes; // along the array's axes
  Shape order;        // the array's axes, as the tile has them
  Shape shape;        // in that order, and with the two parts of a complex number last
  Index first_sample = 0, samples = 1, first_field = 0, fields = 1;

  [[nodiscard]] Index size() const { return product(shape); }
  [[nodiscard]] Index groups() const { return samples * fields; }
  // An array's groups are numbered in C order of its samples and fields.
  [[nodiscard]] Index group_in_array(Index group, Index all_fields) const {
    return ((first_sample + (group / fields)) * all_fields) + first_field + (group % fields);
  }
  // Its part of a whole array, with the axes of `shape`.
  [[nodiscard]] Array within(const Array &array) const;
};

struct Tiling {
  Shape shape, tile;
  Roles roles;
  bool complex = false;

  [[nodiscard]] Index axes() const { return static_cast<Index>(shape.size()); }
  [[nodiscard]] Index along(Index axis) const { return ceil_div(shape[axis], tile[axis]); }
  [[nodiscard]] Index count() const;
  [[nodiscard]] Index samples() const { return roles.samples ? shape[0] : 1; }
  [[nodiscard]] Index fields() const { return roles.field_axis >= 0 ? shape[roles.field_axis] : 1; }
  // Tiles are numbered in C order.
  [[nodiscard]] Tile operator[](Index number) const;
};

// Small tiles of values that lie together in memory, for a pass that only reads them.
Tiling tiling_by_strides(const Array &array, Roles roles);
// `given` is empty, or has a size for each axis of a sample. The axis `whole`, unless it is -1, is not cut.
// `large` tiles take fewer bytes, and more time and memory.
Tiling plan_tiling(const Array &array, Roles roles, const Shape &given, Index whole, bool large);

} // namespace htcore::codec
