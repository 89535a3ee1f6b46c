#include "check.hpp"
#include "htcore/codec/tiling.hpp"

namespace tests {
namespace {

Tiling tiling_of(const Shape &shape, const Shape &tile, Roles roles) {
  Tiling tiling;
  tiling.shape = shape;
  tiling.tile = tile;
  tiling.roles = roles;
  return tiling;
}

TEST(tiles_are_numbered_in_c_order_and_cover_each_value_once) {
  const Tiling tiling = tiling_of({5, 7}, {2, 3}, {});
  CHECK(tiling.count() == 9);
  CHECK(tiling[5].start == Shape{2, 6} && tiling[5].sizes == Shape{2, 1});
  Integers covered(35);
  for (Index number = 0; number < tiling.count(); ++number) {
    const Tile tile = tiling[number];
    for (Index at = 0; at < tile.size(); ++at) {
      ++covered.at(((tile.start[0] + (at / tile.sizes[1])) * 7) + tile.start[1] + (at % tile.sizes[1]));
    }
  }
  CHECK(covered == Integers(35, 1));
}

TEST(a_tile_has_its_samples_and_then_its_fields_first) {
  const Tile tile = tiling_of({6, 10, 4}, {3, 10, 2}, {true, 2})[3];
  CHECK(tile.order == Shape{0, 2, 1} && tile.shape == Shape{3, 2, 10});
  CHECK(tile.groups() == 6);
  CHECK(tile.group_in_array(3, 4) == (4 * 4) + 3); // sample 4, field 3

  const std::vector<float> values(240);
  const Array part = tile.within(Array::dense(values.data(), Type::f32, {6, 10, 4}));
  CHECK(part.data == reinterpret_cast<const char *>(&values[(3 * 40) + 2]));
  CHECK(part.shape == tile.shape && part.strides == Shape{160, 4, 16});
}

TEST(an_empty_array_has_no_tile_and_a_scalar_has_one) {
  CHECK(tiling_of({4, 0}, {4, 1}, {}).count() == 0);
  CHECK(tiling_of({}, {}, {}).count() == 1);
}

} // namespace
} // namespace tests
