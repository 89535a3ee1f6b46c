// The probabilities of magnitudes, by the class of their guess: a Student's t at first, then what has been counted.
#pragma once

#include "htcore/legacy/range_decoder.hpp"
#include "htcore/legacy/simd/table.hpp"

#include <algorithm>
#include <array>
#include <cstring>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

namespace htcore::legacy {

using simd::kSymbols;
constexpr int kEscape = kSymbols - 1;

// These three must agree with the kernel `classify`.
inline int class_of(float guess) {
  guess += simd::kLeastGuess;
  std::uint32_t bits = 0;
  std::memcpy(&bits, &guess, sizeof bits);
  return std::min(static_cast<int>((bits >> 21) & 1023) - simd::kFirstClass, simd::kLastClass);
}
constexpr int shift_of(int found) { return std::max(found - (simd::kFirstShifted - 4), 0) >> 2; }
constexpr int table_of(int found) { return std::min(found, (found & 3) + (simd::kTables - 4)); }

// Counts its symbols, and recomputes their intervals after every `pause` of them, which grows by half each time.
struct alignas(128) Distribution {
  std::array<std::uint16_t, kSymbols + 1> starts;
  std::uint16_t pause;
  std::uint16_t left;
  std::array<std::uint32_t, kSymbols> counts;

  static constexpr std::uint32_t kCount = 256; // what one symbol adds

  [[nodiscard]] int find(std::uint32_t position) const {
#ifdef __SSE2__
    const __m128i wanted = _mm_set1_epi16(static_cast<std::int16_t>(position));
    const auto *halves = reinterpret_cast<const __m128i *>(starts.data());
    const __m128i beyond = _mm_packs_epi16(_mm_cmpgt_epi16(halves[0], wanted), _mm_cmpgt_epi16(halves[1], wanted));
    return __builtin_ctz(_mm_movemask_epi8(beyond) | (1 << kSymbols)) - 1;
#else
    // Not a count of comparisons in 16 bits, to which GCC 12 gives the wrong sign on aarch64.
    return static_cast<int>(std::upper_bound(starts.begin(), starts.begin() + kSymbols, position) - starts.begin()) - 1;
#endif
  }

  int decode(RangeDecoder &coder) {
    const int symbol = find(coder.position());
    const std::uint16_t *const interval = starts.data() + symbol;
    coder.narrow(interval[0], interval[1] - interval[0]);
    counts[symbol] += kCount;
    if (--left == 0) {
      refresh();
    }
    return symbol;
  }

  void refresh();
};

// Whether a row or a group has any level that is not zero.
struct Flag {
  std::uint32_t set; // the probability, of 2^30
  std::uint32_t seen;

  bool decode(RangeDecoder &coder) {
    const std::uint32_t start = kCertain - std::clamp(set >> (30 - kProbabilityBits), 1U, kCertain - 1);
    const bool any = coder.reaches(start);
    coder.narrow(any ? start : 0, any ? kCertain - start : start);
    seen = std::min(seen + 1, 512U);
    set = any ? set + (((1U << 30) - set) / seen) : set - (set / seen);
    return any;
  }
};

constexpr int kFlagClasses = 48;

// By class: those of the even quantiser, then those of the odd one.
using Tables = std::array<Distribution, std::size_t{2} * simd::kTables>;

struct Statistics {
  Tables magnitudes;
  Tables until_nonzero; // while a group is known to hold a level that is not 0, and that has not come yet
  // By whether the same is known of the row, and by class.
  std::array<std::array<Flag, kFlagClasses>, 2> groups;
  std::array<Flag, kFlagClasses> rows;
};

const Statistics &initial_statistics();

} // namespace htcore::legacy
