// What the writer and the reader of rANS share. It has 32 interleaved lanes; docs/format-rans.md has it to the bit.
//
// A value is a symbol and plain bits. The symbol and up to 4 of the bits share one renormalisation, so that most
// values need no other.
#pragma once

#include "htcore/codec/simd/lanes.hpp"

namespace htcore::simd {
namespace {

constexpr Index kVectors = kRansLanes / kWidth;
constexpr std::int16_t kFirstClass = 243; // the exponent and first mantissa bit of kContextFloor
constexpr std::int16_t kLastClass = 65;
constexpr std::int16_t kEscape = kRansSymbols - 1;
constexpr std::uint8_t kEscapeBase = 18;
// For each symbol, its least magnitude, and the bits that tell its magnitudes apart.
constexpr std::uint8_t kBases[16] = {0, 1, 2, 3, 4, 6, 10, kEscapeBase};
constexpr std::uint8_t kExtraBits[16] = {0, 0, 0, 0, 1, 2, 3, 0};
// For each magnitude up to kEscapeBase, halved from 4 on.
constexpr std::uint8_t kSymbols[16] = {0, 1, 2, 3, 4, 5, 5, 6, 6, 6, 6, kEscape};

// Classes are half octaves of the context. From class 14 on, two tables take turns, and low bits are plain.
template <class V> struct Class {
  V table, shift;

  Class() = default;
  HTCORE_INLINE explicit Class(V top_bits) {
    const V number = lower(higher(top_bits - kFirstClass, V{} - 1), V{} + kLastClass);
    table = lower(number, (number & 1) + 14);
    shift = higher(number - 12, V{}) >> 1;
  }
};

HTCORE_INLINE Words low_bits(Words x, Words count) { return x & ~(~Words{} << count); }

HTCORE_INLINE unsigned escaped_lanes(Ints symbols) { return lanes_above(symbols, splat(kEscape - 1)); }

// By whole vectors: a load cannot take its bytes from two stores that are still under way.
HTCORE_INLINE void copy_states(const void *from, void *to) {
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    store(static_cast<Words *>(to) + v, load_as<Words>(static_cast<const Words *>(from) + v));
  }
}

} // namespace
} // namespace htcore::simd
