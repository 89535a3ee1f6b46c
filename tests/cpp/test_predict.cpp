#include "check.hpp"
#include "htcore/codec/predict.hpp"

namespace tests {
namespace {

Bytes encoded(const Integers &values, const Shape &shape, const Predictor &predictor, const std::uint8_t *missing) {
  Bytes bytes;
  encode_predicted(buffer_of(values).data(), shape, predictor, missing, bytes);
  return bytes;
}

Buffer<std::int32_t> decoded(const Bytes &bytes, const Shape &shape, const std::uint8_t *missing) {
  ByteReader in(span_of(bytes));
  Buffer<std::int32_t> values = decode_predicted(shape, missing, in);
  in.finish();
  return values;
}

TEST(every_order_of_differences_comes_back_though_they_wrap_around) {
  Random random;
  const Shape shape{4, 5, 37};
  const Integers values = generated<std::int32_t>(product(shape), [&](Index /*at*/) { return random.bits(); });
  for (Index orders = 0; orders < 27; ++orders) {
    Predictor predictor;
    predictor.orders = {orders / 9, orders / 3 % 3, orders % 3};
    predictor.base = -12345;
    predictor.grouped = orders % 2 == 1;
    CHECK(holds(decoded(encoded(values, shape, predictor, nullptr), shape, nullptr), values));
  }
}

TEST(noise_is_not_differenced_and_its_bits_are_estimated) {
  Random random;
  const Shape shape{200, 300};
  const Integers values = generated<std::int32_t>(product(shape), [&](Index /*at*/) { return random.laplace(20); });
  const Predictor predictor = choose_predictor(buffer_of(values).data(), shape);
  CHECK(predictor.orders == Shape{0, 0});
  CHECK(std::abs(predictor.bits - (8 * entropy_bytes(values) / 60000)) < 0.5);
}

TEST(a_random_walk_is_differenced_once_along_its_axis) {
  Random random;
  const Shape shape{200, 300};
  Integers values(product(shape));
  Integers steps;
  for (Index at = 300; at < size_in(values); ++at) {
    values[at] = values[at - 300] + steps.emplace_back(random.laplace(20));
  }
  const Predictor predictor = choose_predictor(buffer_of(values).data(), shape);
  CHECK(predictor.orders == Shape{1, 0});
  const Bytes bytes = encoded(values, shape, predictor, nullptr);
  CHECK(static_cast<double>(bytes.size()) < 1.05 * entropy_bytes(steps));
  CHECK(holds(decoded(bytes, shape, nullptr), values));
  CHECK_REFUSES(decoded(without_last(bytes), shape, nullptr));
}

TEST(missing_values_decode_to_the_base_whatever_they_were) {
  Random random;
  const Shape shape{30, 50};
  const auto missing = buffer_of(generated<std::uint8_t>(1500, [&](Index /*at*/) { return random.uniform() < 0.3; }));
  Predictor predictor;
  predictor.orders = {1, 1};
  predictor.base = 7;
  const Integers expected = generated<std::int32_t>(1500, [&](Index at) { return missing[at] != 0 ? 7 : at; });
  const Integers wild = generated<std::int32_t>(1500, [&](Index at) { return missing[at] != 0 ? random.bits() : at; });
  const Bytes bytes = encoded(wild, shape, predictor, missing.data());
  CHECK(bytes == encoded(expected, shape, predictor, missing.data()));
  CHECK(holds(decoded(bytes, shape, missing.data()), expected));
}

} // namespace
} // namespace tests
