// Bytes and bits, lowest first. Readers throw ChunkError rather than pass the end.
#pragma once

#include "htcore/codec/common.hpp"

#include <algorithm>
#include <vector>

namespace htcore::codec {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);

using Bytes = std::vector<std::uint8_t>;

struct ByteSpan {
  const std::uint8_t *data = nullptr;
  Index size = 0;
};

constexpr std::uint64_t zigzag(std::int64_t value) {
  return (static_cast<std::uint64_t>(value) << 1U) ^ static_cast<std::uint64_t>(value >> 63);
}
constexpr std::int64_t unzigzag(std::uint64_t value) {
  return static_cast<std::int64_t>((value >> 1U) ^ -(value & 1U));
}

inline void put_bytes(Bytes &out, const void *data, Index size) {
  const auto *first = static_cast<const std::uint8_t *>(data);
  out.insert(out.end(), first, first + size);
}

template <class T> void put_fixed(Bytes &out, T value) { put_bytes(out, &value, sizeof value); }

// Seven bits to a byte.
inline void put_number(Bytes &out, std::uint64_t number) {
  for (; number > 0x7F; number >>= 7U) {
    out.push_back(number | 0x80U);
  }
  out.push_back(number);
}

inline void put_sized(Bytes &out, const Bytes &bytes) {
  put_number(out, bytes.size());
  out.insert(out.end(), bytes.begin(), bytes.end());
}

class ByteReader {
public:
  explicit ByteReader(ByteSpan bytes) : left_(bytes) {}

  [[nodiscard]] Index left() const { return left_.size; }

  ByteSpan bytes(Index size) {
    require(size <= left_.size, "it is shorter than what it holds");
    const ByteSpan taken{left_.data, size};
    left_ = {left_.data + size, left_.size - size};
    return taken;
  }

  template <class T> T fixed() {
    T value;
    std::memcpy(&value, bytes(sizeof value).data, sizeof value);
    return value;
  }

  std::uint64_t wide_number() {
    std::uint64_t number = 0;
    for (unsigned shift = 0;; shift += 7) {
      require(shift < 64, "a number has too many bytes");
      const std::uint64_t byte = fixed<std::uint8_t>();
      number |= (byte & 0x7FU) << shift;
      if (byte < 0x80) {
        return number;
      }
    }
  }

  Index number(Index least, Index most) {
    const auto number = static_cast<Index>(wide_number());
    require(number >= least && number <= most, "a number is out of range");
    return number;
  }

  ByteSpan sized() { return bytes(number(0, left())); }
  void finish() const { require(left() == 0, "it is longer than what it holds"); }

private:
  ByteSpan left_;
};

class BitWriter {
public:
  // Up to 56 bits.
  void put(std::uint64_t bits, int count) {
    if (size_ + 8 > bytes_.size()) {
      bytes_.resize((2 * size_) + 256);
    }
    held_ |= bits << count_;
    count_ += count;
    const std::uint64_t held = held_;
    std::uint8_t *to = bytes_.data() + size_;
    size_ += count_ / 8;
    held_ >>= count_ & ~7U;
    count_ %= 8;
    std::memcpy(to, &held, 8);
  }

  void put_wide(std::uint64_t bits, int count) {
    put(bits & 0xFFFFFFFFU, std::min(count, 32));
    put(bits >> 32U, std::max(count - 32, 0));
  }

  // The exponential Golomb code of this order, for numbers below 2^48.
  void golomb(std::uint64_t number, int order) {
    const std::uint64_t raised = number + (std::uint64_t{1} << order);
    const int zeros = bit_length(raised >> (order + 1));
    const int top = zeros + order;
    put(std::uint64_t{1} << zeros, zeros + 1);
    put(raised ^ (std::uint64_t{1} << top), top);
  }

  void signed_golomb(std::int64_t number, int order) { golomb(zigzag(number), order); }

  void append(const BitWriter &other) {
    for (std::size_t at = 0; at < other.size_; ++at) {
      put(other.bytes_[at], 8);
    }
    put(other.held_, static_cast<int>(other.count_));
  }

  [[nodiscard]] Index bits() const { return static_cast<Index>((8 * size_) + count_); }

  // The number of bytes, and then they.
  void write(Bytes &out) const {
    put_number(out, ceil_div(bits(), 8));
    put_bytes(out, bytes_.data(), ceil_div(bits(), 8));
  }

private:
  Bytes bytes_;
  std::size_t size_ = 0;
  std::uint64_t held_ = 0;
  unsigned count_ = 0;
};

class BitReader {
public:
  explicit BitReader(ByteReader &from) : bytes_(from.sized()) {}

  [[nodiscard]] Index left() const { return (8 * bytes_.size) - at_; }

  // At least 56 bits, with zeros past the end.
  [[nodiscard]] std::uint64_t peek() const {
    std::uint64_t word = 0;
    if ((at_ >> 3) + 8 <= bytes_.size) {
      std::memcpy(&word, bytes_.data + (at_ >> 3), 8);
    } else {
      for (Index byte = bytes_.size - 1; byte >= at_ >> 3; --byte) {
        word = (word << 8U) | bytes_.data[byte];
      }
    }
    return word >> (at_ & 7);
  }

  void skip(int count) {
    at_ += count;
    require(left() >= 0, "its bits end too early");
  }

  std::uint64_t get(int count) {
    const std::uint64_t bits = peek() & ((std::uint64_t{1} << count) - 1);
    skip(count);
    return bits;
  }

  int small(int count) { return static_cast<int>(get(count)); }

  std::uint64_t get_wide(int count) {
    const std::uint64_t low = get(std::min(count, 32));
    return low | (get(std::max(count - 32, 0)) << 32U);
  }

  Index golomb(int order) {
    const int zeros = __builtin_ctzll(peek() | (std::uint64_t{1} << 56U));
    require(zeros + order <= 48, "a Golomb code is too long");
    skip(zeros + 1);
    return static_cast<Index>(get(zeros + order)) + (Index{1} << (zeros + order)) - (Index{1} << order);
  }

  Index signed_golomb(int order) { return unzigzag(golomb(order)); }

  // `last` plus a signed Golomb code.
  Index changed(Index last, int order, Index least, Index most) {
    const Index number = last + signed_golomb(order);
    require(number >= least && number <= most, "a number is out of range");
    return number;
  }

  void finish() const { require(left() < 8 && peek() == 0, "it has bits left over"); }

private:
  ByteSpan bytes_;
  Index at_ = 0;
};

// Exponential Golomb codes whose order follows the lengths of the numbers before.
class AdaptiveGolomb {
public:
  void put(BitWriter &out, std::uint64_t number) {
    out.golomb(number, order());
    learn(number);
  }

  Index get(BitReader &in) {
    const Index number = in.golomb(order());
    learn(number);
    return number;
  }

private:
  [[nodiscard]] int order() const { return std::max(length_ - 8, 0) / 16; }
  void learn(std::uint64_t number) { length_ += (4 * bit_length(number)) - ((length_ + 3) / 4); }

  int length_ = 64; // a running mean, in sixteenths of a bit
};

} // namespace htcore::codec
