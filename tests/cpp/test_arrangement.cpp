#include "check.hpp"
#include "htcore/codec/arrangement.hpp"

namespace tests {
namespace {

Integers counting(Index size) {
  return generated<std::int32_t>(size, [](Index at) { return at; });
}

TEST(a_long_axis_ends_up_last) {
  CHECK(Arrangement({8, 100, 64}).shape() == Shape{8, 100, 64});
  CHECK(Arrangement({8, 1, 100, 3}).shape() == Shape{8, 3, 100});
  CHECK(Arrangement({8, 1, 100, 3}).origins() == Shape{0, 3, 2});
  CHECK(Arrangement({}).shape() == Shape{1, 1});
  CHECK(Arrangement({50}).shape() == Shape{1, 50});
}

TEST(a_short_last_axis_is_transposed) {
  CHECK(holds(Arrangement({3, 2}).arranged(buffer_of(counting(6))), Integers{0, 2, 4, 1, 3, 5}));
}

TEST(one_long_axis_is_cut_into_segments_that_end_with_its_last_value) {
  const Arrangement arrangement({1030});
  CHECK(arrangement.shape() == Shape{33, 32});
  const auto expected = [](Index at) { return std::min<Index>((at % 32 * 33) + (at / 32), 1029); };
  CHECK(holds(arrangement.arranged(buffer_of(counting(1030))), generated<std::int32_t>(33 * 32, expected)));
}

TEST(any_tile_has_two_to_five_axes_and_is_restored) {
  Random random;
  for (int round = 0; round < 300; ++round) {
    Shape tile = generated<Index>(random.between(1, 8), [&](Index /*at*/) { return random.between(1, 3); });
    tile[random.between(0, size_in(tile) - 1)] = random.between(1, size_in(tile) > 3 ? 40 : 20000);
    const Arrangement arrangement(tile);
    CHECK(size_in(arrangement.shape()) >= 2 && size_in(arrangement.shape()) <= kMostModeAxes);
    const Integers values = counting(product(tile));
    CHECK(holds(arrangement.restored(arrangement.arranged(buffer_of(values))), values));
  }
}

} // namespace
} // namespace tests
