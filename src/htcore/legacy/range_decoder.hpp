// A range decoder with a 64-bit range. Bits that need no model are packed apart, backwards from the last byte.
//
// It is small and owns nothing, so that a loop can keep a copy in registers.
#pragma once

#include "htcore/support/index.hpp"

#include <stdexcept>
#include <string_view>

namespace htcore::legacy {

constexpr int kProbabilityBits = 15;
constexpr std::uint32_t kCertain = 1U << kProbabilityBits;
constexpr int kMostPlainBits = 32; // in one call

struct Damaged : std::runtime_error {
  using std::runtime_error::runtime_error;
};

class RangeDecoder {
public:
  // Reading may stray a row's worth of bytes past either end of `bytes` before `check` finds it out, so there
  // must be that much room around them.
  explicit RangeDecoder(std::string_view bytes)
      : front_(bytes.data() + 8), end_(bytes.data() + bytes.size()), code_(big_endian(front_ - 8)) {}

  // Where the coded number lies, of kCertain. `narrow` must follow, with an interval around that.
  [[nodiscard]] std::uint32_t position() const {
    return static_cast<std::uint32_t>(code_ / (range_ >> kProbabilityBits)) & (kCertain - 1);
  }
  [[nodiscard]] bool reaches(std::uint32_t start) const { return code_ >= (range_ >> kProbabilityBits) * start; }

  void narrow(std::uint32_t start, std::uint32_t width) {
    const std::uint64_t unit = range_ >> kProbabilityBits;
    code_ -= unit * start;
    range_ = unit * width;
    if (range_ >> 32 == 0) {
      code_ = (code_ << 32) | (big_endian(front_) >> 32);
      front_ += 4;
      range_ <<= 32;
    }
  }

  // The next plain bits, and more.
  [[nodiscard]] std::uint64_t peek() const { return big_endian(end_ - 8 - (plain_bits_ >> 3)) >> (plain_bits_ & 7); }
  void skip(std::uint64_t bits) { plain_bits_ += bits; }

  std::uint64_t plain(std::uint64_t bits) {
    const std::uint64_t window = peek();
    skip(bits);
    return window & ((std::uint64_t{1} << bits) - 1);
  }

  // Throws if the two ends have passed each other, or, once all is read, if they have not met.
  void check(bool finished) const {
    const Index between = (end_ - (front_ - 8)) - static_cast<Index>((plain_bits_ + 7) / 8);
    if (between < 1 || (finished && between > 8)) {
      throw Damaged("coded levels do not fill their bytes");
    }
  }

private:
  static std::uint64_t big_endian(const char *bytes) {
    std::uint64_t value = 0;
    __builtin_memcpy(&value, bytes, sizeof value);
    return __builtin_bswap64(value);
  }

  const char *front_;
  const char *end_;
  std::uint64_t code_;
  std::uint64_t range_ = ~std::uint64_t{0};
  std::uint64_t plain_bits_ = 0;
};

} // namespace htcore::legacy
