// CRC-32C, which most CPUs have an instruction for.
#pragma once

#include "htcore/codec/simd/lanes.hpp"

#ifdef __ARM_FEATURE_CRC32
#include <arm_acle.h>
#endif

namespace htcore::simd {
namespace {

// The remainder of each byte, when it is followed by 0 to 7 zero bytes.
struct Remainders {
  std::uint32_t of[8][256] = {};

  constexpr Remainders() {
    for (std::uint32_t byte = 0; byte < 256; ++byte) {
      std::uint32_t crc = byte;
      for (auto &row : of) {
        for (int bit = 0; bit < 8; ++bit) {
          crc = (crc >> 1U) ^ ((crc & 1U) * 0x82F63B78U);
        }
        row[byte] = crc;
      }
    }
  }
};
constexpr Remainders kRemainders;

HTCORE_INLINE std::uint32_t crc_of_word(std::uint32_t crc, std::uint64_t word) {
#ifdef __SSE4_2__
  return _mm_crc32_u64(crc, word);
#elif defined(__ARM_FEATURE_CRC32)
  return __crc32cd(crc, word);
#else
  word ^= crc;
  crc = 0;
  HTCORE_UNROLL
  for (unsigned byte = 0; byte < 8; ++byte) {
    crc ^= kRemainders.of[7 - byte][(word >> (8 * byte)) & 0xFFU];
  }
  return crc;
#endif
}

// Bytes. The instruction takes three cycles, so three stripes are summed at once.
constexpr Index kStripe = 512;

// What each byte of a checksum becomes after a stripe of zeros.
struct Shifts {
  std::uint32_t of[4][256] = {};

  constexpr Shifts() {
    for (unsigned bit = 0; bit < 32; ++bit) {
      std::uint32_t crc = 1U << bit;
      for (Index byte = 0; byte < kStripe; ++byte) {
        crc = (crc >> 8U) ^ kRemainders.of[0][crc & 0xFFU];
      }
      for (unsigned byte = 0; byte < 256; ++byte) {
        of[bit / 8][byte] ^= ((byte >> (bit % 8)) & 1U) * crc;
      }
    }
  }

  HTCORE_INLINE std::uint32_t operator()(std::uint32_t crc) const {
    return of[0][crc & 0xFFU] ^ of[1][(crc >> 8U) & 0xFFU] ^ of[2][(crc >> 16U) & 0xFFU] ^ of[3][crc >> 24U];
  }
};
constexpr Shifts kAfterStripe;

std::uint32_t crc32c(const std::uint8_t *bytes, Index size) {
  std::uint32_t crc = ~0U;
  Index at = 0;
  for (; at + (3 * kStripe) <= size; at += 3 * kStripe) {
    std::uint32_t second = 0;
    std::uint32_t third = 0;
    for (const std::uint8_t *word = bytes + at; word < bytes + at + kStripe; word += 8) {
      crc = crc_of_word(crc, load_as<std::uint64_t>(word));
      second = crc_of_word(second, load_as<std::uint64_t>(word + kStripe));
      third = crc_of_word(third, load_as<std::uint64_t>(word + (2 * kStripe)));
    }
    crc = kAfterStripe(kAfterStripe(crc) ^ second) ^ third;
  }
  for (; at + 8 <= size; at += 8) {
    crc = crc_of_word(crc, load_as<std::uint64_t>(bytes + at));
  }
  for (; at < size; ++at) {
    crc = (crc >> 8U) ^ kRemainders.of[0][(crc ^ bytes[at]) & 0xFFU];
  }
  return ~crc;
}

} // namespace
} // namespace htcore::simd
