#include "check.hpp"
#include "htcore/codec/rows.hpp"

namespace tests {
namespace {

// Returns the number of bytes.
Index round_trip(const Rows &rows, RowModel model, const Integers &values) {
  Bytes bytes;
  const Extents written = encode_rows(rows, model, buffer_of(values).data(), bytes);
  const auto found = buffer_of(Integers(values.size(), 99));
  ByteReader in(span_of(bytes));
  CHECK(decode_rows(rows, model.trellis, in, found.data()) == written);
  in.finish();
  CHECK(holds(found, values));
  return size_in(bytes);
}

Rows rows_of(const Shape &counts, Index length) {
  Rows rows;
  rows.counts = counts;
  rows.length = length;
  return rows;
}

RowModel model_of(bool trimmed, bool gains) {
  RowModel model;
  model.keep = 8;
  model.side = 2;
  model.trimmed = trimmed;
  model.gains = gains;
  return model;
}

TEST(every_model_and_shape_comes_back) {
  Random random;
  for (const Shape &counts : {Shape{1}, Shape{9}, Shape{3, 1, 4}, Shape{2, 3, 2, 3}}) {
    for (const Index length : {1, 17, 64, 300}) {
      const Integers values = generated<std::int32_t>(product(counts) * length, [&](Index at) {
        return random.laplace(400.0 / static_cast<double>((1 + at) * (1 + (at % length))));
      });
      for (const int choices : {0, 1, 2, 3}) {
        round_trip(rows_of(counts, length), model_of(choices % 2 == 1, choices > 1), values);
      }
    }
  }
}

TEST(earlier_rows_tell_which_columns_are_large) {
  Random random;
  const Integers values =
      generated<std::int32_t>(200 * 256, [&](Index at) { return random.laplace(at % 256 < 128 ? 0.2 : 200); });
  CHECK(static_cast<double>(round_trip(rows_of({200}, 256), model_of(false, false), values)) <
        0.9 * entropy_bytes(values));
}

TEST(trailing_zeros_cost_next_to_nothing) {
  Integers values(500 * 512);
  std::fill_n(values.begin(), 10, 1000);
  CHECK(round_trip(rows_of({500}, 512), model_of(true, false), values) < 200);
}

TEST(skipped_values_cost_next_to_nothing) {
  Random random;
  const auto flags = buffer_of(generated<std::uint8_t>(128, [](Index at) { return at % 2; }));
  const Integers values = generated<std::int32_t>(
      100 * 128, [&](Index at) { return at / 128 % 2 * (at % 2) == 1 ? 0 : random.laplace(50); });
  Rows rows = rows_of({100}, 128);
  const Index without = round_trip(rows, model_of(false, false), values);
  rows.skipped = [&](Index row) { return row % 2 == 1 ? flags.data() : nullptr; };
  CHECK(10 * round_trip(rows, model_of(false, false), values) < 9 * without);
}

} // namespace
} // namespace tests
