#include "check.hpp"
#include "htcore/codec/corrections.hpp"

namespace tests {
namespace {

using Values = std::vector<float>;

constexpr float kLimit = 0.37F;

// Corrects zeros towards `given`, in the encoder and in the decoder.
Bytes round_trip(const Values &given, const std::uint8_t *missing) {
  const Index size = size_in(given);
  const auto corrected = buffer_of(Values(size));
  Bytes bytes;
  encode_corrections(buffer_of(given).data(), corrected.data(), size, kLimit, missing, bytes);
  const auto found = buffer_of(Values(size));
  ByteReader in(span_of(bytes));
  decode_corrections(found.data(), size, in);
  in.finish();
  for (Index at = 0; at < size; ++at) {
    const bool is_left = std::abs(given[at]) <= kLimit || (missing != nullptr && missing[at] != 0);
    CHECK(found[at] == corrected[at]);
    CHECK(is_left ? found[at] == 0 : std::abs(found[at] - given[at]) <= kLimit);
  }
  return bytes;
}

TEST(values_within_the_limit_take_one_byte) { CHECK(round_trip({kLimit, -kLimit, 0, 0.1F}, nullptr) == Bytes{0}); }

TEST(errors_of_any_size_and_density_end_within_the_limit) {
  Random random;
  for (const double density : {0.0003, 0.03, 1.0}) {
    const auto error = [&](Index at) {
      const double size = random.uniform() < density ? kLimit * std::exp(8 * std::pow(random.uniform(), 4)) : 0;
      return at % 2 == 0 ? size : -size;
    };
    round_trip(generated<float>(30000, error), nullptr);
  }
}

TEST(a_rare_correction_costs_little_more_than_its_place_and_sign) {
  Random random;
  const Values given = generated<float>(200000, [&](Index /*at*/) { return random.uniform() < 0.02 ? 0.5 : 0; });
  const auto count = static_cast<double>(200000 - std::count(given.begin(), given.end(), 0));
  const double least = std::log2(std::exp(1) / 0.02) + 1; // bits for each
  CHECK(8 * static_cast<double>(round_trip(given, nullptr).size()) < 1.05 * least * count);
}

TEST(missing_values_are_not_corrected) {
  round_trip(Values(100, 5), buffer_of(generated<std::uint8_t>(100, [](Index at) { return at % 3 == 0; })).data());
}

TEST(a_correction_past_the_end_is_refused) {
  Values given(100);
  given[99] = 1;
  const Bytes bytes = round_trip(given, nullptr);
  ByteReader in(span_of(bytes));
  CHECK_REFUSES(decode_corrections(given.data(), 99, in));
}

} // namespace
} // namespace tests
