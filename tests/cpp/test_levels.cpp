#include "check.hpp"
#include "htcore/codec/levels.hpp"

namespace tests {
namespace {

struct Outcome {
  bool has_table;
  Index bytes;
};

template <class Level> Outcome round_trip(const std::vector<Level> &levels, const Shape &tile, Effort effort) {
  const Arrangement arrangement(tile);
  LevelEncoder<Level> encoder(buffer_of(levels), size_in(levels), arrangement, nullptr);
  const bool has_table = encoder.has_table();
  Bytes bytes;
  encoder.write(effort, bytes);
  ByteReader in(span_of(bytes));
  CHECK(holds(decode_levels<Level>(has_table, size_in(levels), arrangement, nullptr, in), levels));
  in.finish();
  return {has_table, size_in(bytes)};
}

TEST(levels_of_every_width_come_back) {
  Random random;
  for (const Shape &tile : {Shape{1}, Shape{3000}, Shape{70, 3}, Shape{4, 9, 40}}) {
    for (const int width : {1, 12, 31, 32, 33, 50, 64}) {
      const auto value = [&](Index /*at*/) { return static_cast<std::int64_t>(random.bits()) >> (64 - width); };
      for (const Effort effort : {Effort::fast, Effort::balanced}) {
        round_trip(generated<std::int64_t>(product(tile), value), tile, effort);
        round_trip(generated<std::int32_t>(product(tile), value), tile, effort);
      }
    }
  }
}

TEST(a_few_scattered_values_are_indexed_in_a_table) {
  Random random;
  const auto table = generated<std::int64_t>(4, [&](Index /*at*/) { return random.bits(); });
  const auto levels = generated<std::int64_t>(40000, [&](Index /*at*/) { return table[random.between(0, 3)]; });
  const Outcome outcome = round_trip(levels, {200, 200}, Effort::balanced);
  CHECK(outcome.has_table);
  CHECK(8 * outcome.bytes < 40000 * 5 / 2); // they hold 2 bits each
}

TEST(a_plane_needs_no_table_and_few_bytes) {
  const auto levels = generated<std::int32_t>(40000, [](Index at) { return (1000 * (at / 200)) + (3 * (at % 200)); });
  const Outcome outcome = round_trip(levels, {200, 200}, Effort::balanced);
  CHECK(!outcome.has_table);
  CHECK(outcome.bytes < 1000);
}

} // namespace
} // namespace tests
