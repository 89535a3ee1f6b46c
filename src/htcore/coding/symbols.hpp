// The probabilities of magnitudes, by the class of their guess: a Student's t at first, then what has been counted.
#pragma once

#include "htcore/coding/range_coder.hpp"
#include "htcore/coding/simd/table.hpp"

#include <algorithm>
#include <array>
#include <cstring>

#ifdef __SSE2__
#include <emmintrin.h>
#endif

namespace htcore::coding {

using simd::kSymbols;
constexpr int kEscape = kSymbols - 1;

// As the kernel `classify` has them.
inline int class_of(float guess) {
  guess += simd::kLeastGuess;
  std::uint32_t bits = 0;
  std::memcpy(&bits, &guess, sizeof bits);
  return std::min(static_cast<int>((bits >> 21) & 1023) - simd::kFirstClass, simd::kLastClass);
}
constexpr int shift_of(int found) { return std::max(found - (simd::kFirstShifted - 4), 0) >> 2; }
constexpr int table_of(int found) { return std::min(found, (found & 3) + (simd::kTables - 4)); }

// Counts its symbols, and turns them into intervals at ever longer pauses.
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
    std::int16_t reached = 0;
    for (int symbol = 0; symbol < kSymbols; ++symbol) {
      reached += starts[symbol] <= static_cast<std::uint16_t>(position) ? 1 : 0;
    }
    return reached - 1;
#endif
  }

  template <class Coder> int code(Coder &coder, int symbol) {
    if constexpr (Coder::kReads) {
      symbol = find(coder.position());
    }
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

  template <class Coder> bool code(Coder &coder, bool any) {
    const std::uint32_t start = kCertain - std::clamp(set >> (30 - kProbabilityBits), 1U, kCertain - 1);
    if constexpr (Coder::kReads) {
      any = coder.reaches(start);
    }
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
  Tables owed; // while a group is known to hold a level that has not come yet
  // By whether that is known of the row, and by class.
  std::array<std::array<Flag, kFlagClasses>, 2> groups;
  std::array<Flag, kFlagClasses> rows;
};

const Statistics &initial_statistics();

} // namespace htcore::coding
