#include "htcore/codec/corrections.hpp"

#include "htcore/codec/rows.hpp"

#include <cmath>

namespace htcore::codec {
namespace {

// An error of up to 2.25 limits then takes one correction, and ends within 0.75 of the limit.
constexpr float kAmount = 1.5F;
constexpr float kDenseAmount = 1.8F; // the nearest multiple is then within 0.9 limits
constexpr int kLongestUnary = 20;
constexpr Index kSearchedAtOnce = 4096;

// Rice codes for the gaps between corrections, whose parameter follows the recent gaps.
class GapCode {
public:
  // A gap, and the sign of the correction after it.
  void put(BitWriter &out, std::uint32_t gap, bool negative) {
    const int low_bits = parameter();
    const std::uint64_t tail = ((gap & ((1U << low_bits) - 1)) << 1U) | (negative ? 1U : 0U);
    const int high = static_cast<int>(gap >> low_bits);
    if (high < kLongestUnary) {
      out.put(((tail << 1U) | 1U) << high, high + low_bits + 2);
    } else {
      out.put(((tail << 1U) | 1U) << kLongestUnary, kLongestUnary + low_bits + 2);
      out.golomb(high - kLongestUnary, 4);
    }
    learn(gap);
  }

  Index get(BitReader &in, bool &negative) {
    const int low_bits = parameter();
    const std::uint64_t bits = in.peek();
    const int zeros = __builtin_ctzll(bits | (1U << kLongestUnary));
    const std::uint64_t tail = bits >> (zeros + 1);
    in.skip(zeros + low_bits + 2);
    const Index high = zeros < kLongestUnary ? zeros : zeros + std::min(in.golomb(4), 2 * kMostStreamTileValues);
    const Index gap = (high << low_bits) | static_cast<Index>((tail >> 1U) & ((1U << low_bits) - 1));
    negative = (tail & 1U) != 0;
    learn(gap);
    return gap;
  }

private:
  [[nodiscard]] int parameter() const { return bit_length((sum_ / 8) | 1U) - 1; }
  // A long gap over a quiet region says little of the next, so it counts for a bounded multiple of the mean.
  void learn(Index gap) {
    sum_ += static_cast<std::uint32_t>(std::min<Index>({gap, kMostTileValues, sum_})) - (sum_ / 8);
  }

  std::uint32_t sum_ = 8 * 32; // eight times a running mean
};

} // namespace

void encode_corrections(const float *given, float *decoded, Index size, float limit, const std::uint8_t *missing,
                        Bytes &out) {
  const auto amount_bits = static_cast<std::uint16_t>(bits_as<std::uint32_t>(kAmount * limit) >> 16U);
  const auto amount = bits_as<float>(std::uint32_t{amount_bits} << 16U);
  const Buffer<std::uint32_t> places(kSearchedAtOnce);
  BitWriter bits;
  GapCode code;
  Index count = 0;
  Index last = -1;
  for (Index first = 0; first < size; first += kSearchedAtOnce) {
    const Index found = vectorised().find_misses(given + first, decoded + first,
                                                 std::min(kSearchedAtOnce, size - first), limit, places.data());
    for (Index miss = 0; miss < found; ++miss) {
      const Index at = first + places[miss];
      if (missing != nullptr && missing[at] != 0) {
        continue;
      }
      const float error = given[at] - decoded[at];
      float multiple = 1;
      if (std::abs(error) > 1.6F * amount) { // a gap of 0 announces a larger multiple
        const auto rounded = static_cast<Index>((2 * std::abs(error) / amount) + 1) / 2;
        code.put(bits, 0, false);
        bits.golomb(rounded - 2, 0);
        multiple = static_cast<float>(rounded);
      }
      code.put(bits, at - std::exchange(last, at), error < 0);
      decoded[at] += std::copysign(multiple * amount, error);
      ++count;
    }
  }
  put_number(out, count);
  if (count > 0) {
    put_fixed(out, amount_bits);
    bits.write(out);
  }
}

void encode_dense_corrections(const float *given, float *decoded, const Shape &shape, float limit,
                              const std::uint8_t *missing, Bytes &out) {
  const auto amount_bits = static_cast<std::uint16_t>(bits_as<std::uint32_t>(kDenseAmount * limit) >> 16U);
  const auto amount = bits_as<float>(std::uint32_t{amount_bits} << 16U);
  const Index size = product(shape);
  const Buffer<std::int32_t> multiples(size);
  vectorised().find_multiples(given, decoded, size, limit, amount, multiples.data());
  for (Index at = 0; missing != nullptr && at < size; ++at) {
    multiples[at] = missing[at] != 0 ? 0 : multiples[at];
  }
  vectorised().add_multiples(multiples.data(), size, amount, decoded);
  put_fixed(out, amount_bits);
  encode_rows(rows_of(shape, nullptr), {9, 3, true, false}, multiples.data(), out);
}

void decode_dense_corrections(float *decoded, const Shape &shape, ByteReader &in) {
  const auto amount = bits_as<float>(std::uint32_t{in.fixed<std::uint16_t>()} << 16U);
  require(amount > 0 && amount < 0x1p32F, "a correction is out of range");
  const Buffer<std::int32_t> multiples(product(shape));
  decode_rows(rows_of(shape, nullptr), false, in, multiples.data());
  vectorised().add_multiples(multiples.data(), product(shape), amount, decoded);
}

void decode_corrections(float *decoded, Index size, ByteReader &in) {
  Index count = in.number(0, size);
  if (count == 0) {
    return;
  }
  const auto amount = bits_as<float>(std::uint32_t{in.fixed<std::uint16_t>()} << 16U);
  require(amount > 0 && amount < 0x1p32F, "a correction is out of range");
  BitReader bits(in);
  GapCode code;
  for (Index at = -1; count > 0; --count) {
    bool negative = false;
    float correction = amount;
    Index gap = code.get(bits, negative);
    if (gap == 0) {
      correction *= static_cast<float>(bits.golomb(0) + 2);
      gap = code.get(bits, negative);
    }
    at += gap;
    require(gap > 0 && at < size, "a correction lies outside its tile");
    decoded[at] += bits_as<float>(bits_as<std::uint32_t>(correction) | (static_cast<std::uint32_t>(negative) << 31U));
  }
  bits.finish();
}

} // namespace htcore::codec
