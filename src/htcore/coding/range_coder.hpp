// A range coder with a 64-bit range. Bits that need no model are packed apart, backwards from the last byte.
//
// Coders are small and own nothing, so that a loop can keep a copy of one in registers.
#pragma once

#include "htcore/support/index.hpp"

#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace htcore::coding {

constexpr int kProbabilityBits = 15;
constexpr std::uint32_t kCertain = 1U << kProbabilityBits;
constexpr int kMostPlainBits = 32; // in one call

struct Damaged : std::runtime_error {
  using std::runtime_error::runtime_error;
};

class RangeEncoder {
public:
  static constexpr bool kReads = false;

  // What has been written. It grows as needed, since fresh pages cost more than coding into them.
  struct Words {
    std::vector<std::uint32_t> modelled{0}; // after a spare one, which takes no carry
    std::vector<std::uint32_t> plain;
  };

  explicit RangeEncoder(Words &words)
      : words_(&words), next_(words.modelled.data() + 1), next_plain_(words.plain.data()) {}

  // Makes room for that many more words of each kind.
  void reserve(Index count) {
    for (auto [all, next] : {std::pair{&words_->modelled, &next_}, std::pair{&words_->plain, &next_plain_}}) {
      const Index used = *next - all->data();
      if (used + count > static_cast<Index>(all->size())) {
        all->resize((2 * used) + count);
        *next = all->data() + used;
      }
    }
  }

  // Narrows the range to [start, start + width) of kCertain.
  void narrow(std::uint32_t start, std::uint32_t width) {
    const std::uint64_t unit = range_ >> kProbabilityBits;
    carry_ += static_cast<std::uint64_t>(__builtin_add_overflow(low_, unit * start, &low_));
    range_ = unit * width;
    if (range_ >> 32 == 0) {
      emit();
    }
  }

  std::uint64_t plain(std::uint64_t value, std::uint64_t bits) {
    waiting_ |= value << waiting_bits_;
    waiting_bits_ += bits;
    *next_plain_ = static_cast<std::uint32_t>(waiting_);
    next_plain_ += waiting_bits_ >> 5;
    waiting_ >>= waiting_bits_ & 32;
    waiting_bits_ &= 31;
    return value;
  }

  std::string finish() {
    reserve(4);
    const std::uint32_t *const words = words_->modelled.data() + 1;
    const std::uint32_t *const plain_words = words_->plain.data();
    // The fewest bytes that stay within the range whatever follows them.
    Index tail = 1;
    std::uint64_t free = ~std::uint64_t{0} >> 8;
    for (; (-low_ & free) + free >= range_; free >>= 8) {
      ++tail;
    }
    carry_ += static_cast<std::uint64_t>(__builtin_add_overflow(low_, -low_ & free, &low_));
    const Index modelled = (4 * (next_ - words)) + tail;
    const Index plain = (4 * (next_plain_ - plain_words)) + static_cast<Index>((waiting_bits_ + 7) / 8);
    emit();
    emit();
    *next_plain_ = static_cast<std::uint32_t>(waiting_);
    std::string bytes(modelled + plain + 8, '\0');
    const auto put = [out = bytes.data() + 4](Index at, std::uint32_t word) {
      word = __builtin_bswap32(word);
      __builtin_memcpy(out + at, &word, sizeof word);
    };
    for (Index at = 0; at < plain; at += 4) {
      put(modelled + plain - 4 - at, plain_words[at / 4]);
    }
    for (Index at = 0; at + 4 <= modelled; at += 4) {
      put(at, words[at / 4]);
    }
    for (Index at = modelled / 4 * 4; at < modelled; ++at) {
      bytes[4 + at] = static_cast<char>(words[at / 4] >> (24 - (8 * (at % 4))));
    }
    return bytes.substr(4, modelled + plain);
  }

private:
  void emit() {
    for (std::uint32_t *word = next_ - 1; __builtin_add_overflow(*word, carry_, word); --word) {
    }
    *next_++ = static_cast<std::uint32_t>(low_ >> 32);
    carry_ = 0;
    low_ <<= 32;
    range_ <<= 32;
  }

  std::uint64_t low_ = 0;
  std::uint64_t range_ = ~std::uint64_t{0};
  std::uint64_t carry_ = 0;
  std::uint64_t waiting_ = 0;
  std::uint64_t waiting_bits_ = 0;
  Words *words_;
  std::uint32_t *next_;
  std::uint32_t *next_plain_;
};

class RangeDecoder {
public:
  static constexpr bool kReads = true;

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

  std::uint64_t plain(std::uint64_t /*value*/, std::uint64_t bits) {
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

} // namespace htcore::coding
