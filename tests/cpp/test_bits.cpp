#include "check.hpp"

namespace tests {
namespace {

Bytes written(const BitWriter &bits) {
  Bytes bytes;
  bits.write(bytes);
  return bytes;
}

TEST(numbers_take_seven_bits_to_a_byte) {
  Bytes bytes;
  for (const std::uint64_t number : {0, 127, 128, 300}) {
    put_number(bytes, number);
  }
  CHECK(bytes == Bytes{0, 127, 0x80, 1, 0xAC, 2});
  put_number(bytes, UINT64_MAX);
  ByteReader in(span_of(bytes));
  for (const Index number : {0, 127, 128, 300}) {
    CHECK(in.number(0, 300) == number);
  }
  CHECK(in.wide_number() == UINT64_MAX);
  in.finish();
}

TEST(bad_numbers_are_refused) {
  CHECK_REFUSES(ByteReader(span_of({0x80})).wide_number());
  CHECK_REFUSES(ByteReader(span_of(Bytes(11, 0x80))).wide_number());
  CHECK_REFUSES(ByteReader(span_of({9})).number(0, 8));
  CHECK_REFUSES(ByteReader(span_of({3, 1, 2})).sized());
  CHECK_REFUSES(ByteReader(span_of({0})).finish());
}

TEST(zigzag_interleaves_the_signs) {
  CHECK(zigzag(0) == 0 && zigzag(-1) == 1 && zigzag(1) == 2 && zigzag(INT64_MIN) == UINT64_MAX);
  for (const std::int64_t value : {INT64_MIN, std::int64_t{-7}, std::int64_t{0}, INT64_MAX}) {
    CHECK(unzigzag(zigzag(value)) == value);
  }
}

TEST(bits_are_packed_lowest_first_after_their_size) {
  BitWriter bits;
  bits.put(0b101, 3);
  bits.put(0b111111, 6);
  CHECK(bits.bits() == 9);
  CHECK(written(bits) == Bytes{2, 0b11111101, 1});
}

TEST(fields_of_every_width_come_back) {
  const auto field = [](Random &random, int width) { return width == 0 ? 0 : random.bits() >> (64 - width); };
  Random writing;
  BitWriter first;
  BitWriter second;
  for (int at = 0; at < 650; ++at) {
    (at < 333 ? first : second).put_wide(field(writing, at % 65), at % 65);
  }
  first.append(second);
  const Bytes bytes = written(first);
  ByteReader in(span_of(bytes));
  BitReader bits(in);
  Random reading;
  for (int at = 0; at < 650; ++at) {
    CHECK(bits.get_wide(at % 65) == field(reading, at % 65));
  }
  bits.finish();
  CHECK_REFUSES(bits.get(8));
}

TEST(golomb_codes_have_their_lengths_and_come_back) {
  for (const int order : {0, 1, 7}) {
    for (const Index number : {Index{0}, Index{1}, Index{2}, Index{127}, Index{128}, Index{1} << 47}) {
      BitWriter out;
      out.golomb(number, order);
      CHECK(out.bits() == (2 * bit_length((number >> order) + 1)) - 1 + order);
      out.signed_golomb(-number / 2, order);
      const Bytes bytes = written(out);
      ByteReader in(span_of(bytes));
      BitReader bits(in);
      CHECK(bits.golomb(order) == number);
      CHECK(bits.signed_golomb(order) == -number / 2);
    }
  }
}

TEST(endless_zeros_and_bits_left_over_are_refused) {
  Bytes bytes(21, 0);
  bytes[0] = 20;
  ByteReader in(span_of(bytes));
  BitReader bits(in);
  CHECK_REFUSES(bits.golomb(0));
  CHECK_REFUSES(bits.finish());
}

TEST(the_adaptive_code_follows_the_size_of_its_numbers) {
  Random random;
  const auto numbers = generated<Index>(2000, [&](Index at) { return random.between(0, at < 1000 ? 3 : 65535); });
  BitWriter out;
  AdaptiveGolomb writer;
  for (const Index number : numbers) {
    writer.put(out, number);
  }
  CHECK(out.bits() < 1000 * (2 + 16 + 3)); // under 1.5 bits above each half's entropy
  const Bytes bytes = written(out);
  ByteReader in(span_of(bytes));
  BitReader bits(in);
  AdaptiveGolomb reader;
  CHECK(generated<Index>(2000, [&](Index /*at*/) { return reader.get(bits); }) == numbers);
}

} // namespace
} // namespace tests
