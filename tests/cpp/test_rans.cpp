#include "check.hpp"
#include "htcore/codec/rans.hpp"

namespace tests {
namespace {

// Each is at least simd::kContextFloor, as those of rows.cpp are.
using Contexts = std::vector<float>;

// In runs of `run` values, with five side bits.
Bytes encoded(const Integers &values, const Contexts &contexts, Index run) {
  const Index size = size_in(values);
  const auto given = buffer_of(values);
  const auto expected = buffer_of(contexts);
  RansEncoder encoder(size);
  for (Index at = 0; at < size; at += run) {
    encoder.add(&given[at], &expected[at], std::min(run, size - at));
  }
  BitWriter side;
  side.put(21, 5);
  Bytes bytes;
  encoder.finish(side, bytes);
  return bytes;
}

Integers decoded(const Bytes &bytes, const Contexts &contexts, Index run) {
  const Index size = size_in(contexts);
  const auto expected = buffer_of(contexts);
  const Buffer<std::int32_t> values(size);
  ByteReader in(span_of(bytes));
  RansDecoder decoder(in, size);
  CHECK(decoder.side().get(5) == 21);
  for (Index at = 0; at < size; at += run) {
    decoder.read(&expected[at], std::min(run, size - at), &values[at]);
  }
  decoder.finish();
  in.finish();
  return {values.data(), values.data() + size};
}

TEST(runs_of_any_length_come_back) {
  Random random;
  for (const Index size : {1, 15, 16, 17, 33, 1000, 20000}) {
    const Contexts contexts =
        generated<float>(size, [&](Index /*at*/) { return simd::kContextFloor * std::exp(12 * random.uniform()); });
    const Integers values = generated<std::int32_t>(size, [&](Index at) { return random.laplace(contexts[at]); });
    for (const Index run : {1, 31, 64, 20000}) {
      CHECK(decoded(encoded(values, contexts, run), contexts, run) == values);
    }
  }
}

TEST(values_far_from_their_contexts_come_back) {
  const Integers values{INT32_MAX, INT32_MIN, 0, -1, 1 << 20, INT32_MIN + 1, 7};
  for (const float context : {simd::kContextFloor, 1.0F, 1e8F}) {
    const Contexts contexts(values.size(), context);
    CHECK(decoded(encoded(values, contexts, 7), contexts, 7) == values);
  }
}

TEST(a_true_context_gives_nearly_the_entropy) {
  Random random;
  for (const float scale : {0.3F, 1.0F, 5.0F, 100.0F}) {
    const Integers values = generated<std::int32_t>(100000, [&](Index /*at*/) { return random.laplace(scale); });
    const Bytes bytes = encoded(values, Contexts(values.size(), scale), 1000);
    CHECK(static_cast<double>(bytes.size()) < (1.03 * entropy_bytes(values)) + 200);
  }
}

TEST(the_bytes_are_the_same_on_every_instruction_set) {
  Random random;
  const Contexts contexts = generated<float>(5000, [](Index at) { return 1 + (at % 40); });
  const Integers values = generated<std::int32_t>(5000, [&](Index at) { return random.laplace(contexts[at]); });
  const Bytes bytes = encoded(values, contexts, 77);
  use_isa("baseline");
  CHECK(encoded(values, contexts, 77) == bytes);
}

TEST(bytes_that_are_cut_or_hold_more_values_are_refused) {
  Random random;
  const Integers values = generated<std::int32_t>(3000, [&](Index /*at*/) { return random.laplace(3); });
  const Bytes bytes = encoded(values, Contexts(3000, 3), 100);
  CHECK_REFUSES(decoded(without_last(bytes), Contexts(3000, 3), 100));
  CHECK_REFUSES(decoded(bytes, Contexts(2900, 3), 100));
}

} // namespace
} // namespace tests
