#include "check.hpp"
#include "htcore/codec/mask.hpp"

namespace tests {
namespace {

const Shape kTile{40, 3}; // its arrangement is the transpose
constexpr Index kSize = 120;

Mask through_bytes(Mask &mask, Type type) {
  const Arrangement arrangement(kTile);
  Bytes bytes;
  mask.write(type, kSize, arrangement, bytes);
  ByteReader in(span_of(bytes));
  Mask found = Mask::read(type, kSize, arrangement, in);
  in.finish();
  return found;
}

TEST(values_that_are_left_out_come_back_in_their_places) {
  const auto values = generated<float>(kSize, [](Index at) { return at % 7 == 0 ? INFINITY : (at == 5 ? 1e36F : 1); });
  const auto flags = generated<std::uint8_t>(kSize, [](Index at) { return at == 8 || at == 100; });
  Mask mask;
  CHECK(mask.empty());
  mask.add_masked(Array::dense(flags.data(), Type::boolean, kTile));
  mask.add_equal(buffer_of(values).data(), kSize, INFINITY);
  mask.add_equal(buffer_of(values).data(), kSize, 1e36F);

  const Mask found = through_bytes(mask, Type::f32);
  const auto restored = buffer_of(std::vector<float>(kSize, 1));
  found.restore(Type::f32, restored.data(), kSize);
  CHECK(found.has_masked() && holds(found.masked(kSize), flags));
  for (Index at = 0; at < kSize; ++at) {
    CHECK(flags[at] != 0 ? std::isnan(restored[at]) : restored[at] == values[at]);
    CHECK((found.missing()[(at % 3 * 40) + (at / 3)] != 0) == (restored[at] != 1));
  }
}

TEST(masked_integers_keep_their_values) {
  const auto flags = generated<std::uint8_t>(kSize, [](Index at) { return at % 5 == 0; });
  Mask mask;
  mask.add_masked(Array::dense(flags.data(), Type::boolean, kTile));
  const Mask found = through_bytes(mask, Type::i16);
  const std::vector<float> values(kSize, 3);
  const auto restored = buffer_of(values);
  found.restore(Type::i16, restored.data(), kSize);
  CHECK(found.missing() == nullptr && holds(restored, values) && holds(found.masked(kSize), flags));
}

TEST(a_mask_of_no_kinds_is_refused) {
  const Bytes bytes(20, 0);
  ByteReader in(span_of(bytes));
  CHECK_REFUSES(Mask::read(Type::f32, kSize, Arrangement(kTile), in));
}

TEST(filling_continues_the_valid_values_and_leaves_them) {
  const auto ramp = [](Index at) { return static_cast<float>(100 + (at / 40) + (at % 40)); };
  const auto missing =
      buffer_of(generated<std::uint8_t>(1600, [](Index at) { return at / 80 == 10 && at % 40 / 4 == 5; }));
  const auto values = buffer_of(generated<float>(1600, [&](Index at) { return missing[at] != 0 ? 0 : ramp(at); }));
  fill_smoothly(values.data(), missing.data(), {40, 40});
  for (Index at = 0; at < 1600; ++at) {
    CHECK(std::abs(values[at] - ramp(at)) <= (missing[at] != 0 ? 3 : 0));
  }
}

} // namespace
} // namespace tests
