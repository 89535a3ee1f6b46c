// Vector types, and the few operations that need an instruction set's own code.
#pragma once

#include "htcore/codec/simd/table.hpp"
#include "htcore/kernels/simd/vector.hpp"

#include <type_traits>

#if defined(__AVX512BW__) && HTCORE_VECTOR_BYTES == 64
#define HTCORE_AVX512
#elif defined(__AVX2__) && HTCORE_VECTOR_BYTES == 32
#define HTCORE_AVX2
#elif defined(__aarch64__) && HTCORE_VECTOR_REGISTERS == 32
#define HTCORE_NEON
#endif

#define HTCORE_INLINED __attribute__((always_inline)) // for a lambda

namespace htcore::simd {
namespace {

using Floats = Vec<float>;
using Ints = Vec<std::int32_t>;
using Words = Vec<std::uint32_t>;
using Shorts = Vec<std::int16_t>;
using Halves = Vec<std::uint16_t>;

constexpr Index kWidth = kLanes<float>;
constexpr Index kParts = kSpan / kWidth;

template <class To, class From> HTCORE_INLINE To as(From vector) { return reinterpret_cast<To>(vector); }
template <class To, class From> HTCORE_INLINE To cast(From vector) { return __builtin_convertvector(vector, To); }
template <class V> HTCORE_INLINE V lower(V a, V b) { return a < b ? a : b; }
template <class V> HTCORE_INLINE V higher(V a, V b) { return a > b ? a : b; }
HTCORE_INLINE Floats magnitude(Floats x) { return as<Floats>(as<Ints>(x) & INT32_MAX); }
HTCORE_INLINE Floats magnitude(Ints x) { return magnitude(cast<Floats>(x)); }
HTCORE_INLINE Floats where(Ints mask, Floats x) { return as<Floats>(mask & as<Ints>(x)); }
HTCORE_INLINE Floats with_sign(Floats size, Floats x) { return as<Floats>(as<Ints>(size) | (as<Ints>(x) & INT32_MIN)); }

template <std::size_t... Lane> constexpr Ints numbered(std::index_sequence<Lane...> /*lanes*/) { return Ints{Lane...}; }
constexpr Ints kLaneNumbers = numbered(LaneNumbers<float>{});

// The lanes before `count`, which may be negative or larger than a vector.
HTCORE_INLINE Ints first_lanes(Index count) { return kLaneNumbers < static_cast<std::int32_t>(count); }

// Within 0.09 of the logarithm, for x >= 1.
HTCORE_INLINE Floats rough_log2(Floats x) { return cast<Floats>(as<Ints>(x) - 0x3F800000) * 0x1p-23F; }

// kSpan partial sums, added in a fixed order.
template <class T> struct Sum {
  Vec<T> parts[kSpan / kLanes<T>] = {};

  [[nodiscard]] HTCORE_INLINE T total() const {
    T lanes[kSpan];
    __builtin_memcpy(lanes, parts, sizeof lanes);
    HTCORE_UNROLL
    for (Index half = kSpan / 2; half > 0; half /= 2) {
      HTCORE_UNROLL
      for (Index lane = 0; lane < half; ++lane) {
        lanes[lane] += lanes[lane + half];
      }
    }
    return lanes[0];
  }
};

#ifndef HTCORE_AVX512
// A bit for each lane whose sign is set.
HTCORE_INLINE unsigned signs(Ints mask) {
#ifdef HTCORE_AVX2
  return _mm256_movemask_ps(as<__m256>(mask));
#elif defined(HTCORE_NEON)
  return vaddvq_s32((mask >> 31) & Ints{1, 2, 4, 8});
#else
  unsigned bits = 0;
  for (int lane = 0; lane < kWidth; ++lane) {
    bits |= (mask[lane] < 0 ? 1U : 0U) << lane;
  }
  return bits;
#endif
}
#endif

// A bit for each 32-bit lane in which a > b. With AVX-512, GCC would move the operator's mask to a vector and back.
template <class V> HTCORE_INLINE unsigned lanes_above(V a, V b) {
#ifdef HTCORE_AVX512
  if constexpr (std::is_same_v<V, Floats>) {
    return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
  } else if constexpr (std::is_same_v<V, Words>) {
    return _mm512_cmpgt_epu32_mask(as<__m512i>(a), as<__m512i>(b));
  } else {
    return _mm512_cmpgt_epi32_mask(as<__m512i>(a), as<__m512i>(b));
  }
#else
  return signs(a > b);
#endif
}

// Of floats, or of signed lanes of 16 or 32 bits.
template <class V> HTCORE_INLINE bool any_above(V a, V b) {
#ifdef HTCORE_AVX512
  if constexpr (std::is_same_v<V, Shorts>) {
    return _mm512_cmpgt_epi16_mask(as<__m512i>(a), as<__m512i>(b)) != 0;
  } else {
    return lanes_above(a, b) != 0;
  }
#elif defined(HTCORE_AVX2)
  return _mm256_movemask_epi8(as<__m256i>(a > b)) != 0;
#elif defined(HTCORE_NEON)
  return vmaxvq_u32(as<uint32x4_t>(a > b)) != 0;
#else
  return signs(as<Ints>(a > b) != 0) != 0;
#endif
}

template <std::size_t... Lane>
HTCORE_INLINE Halves alternating(Halves a, Halves b, std::index_sequence<Lane...> /*lanes*/) {
  return shuffle<(Lane + (Lane % 2 * sizeof...(Lane)))...>(a, b);
}

// The low halves of one's lanes, and the high halves of the other's.
HTCORE_INLINE Halves joined(Words low, Words high) {
  return alternating(as<Halves>(low), as<Halves>(high), LaneNumbers<std::int16_t>{});
}

// Keeps the compiler from regrouping a chain of operations into a tree, which would need too many registers.
HTCORE_INLINE Halves in_order(Halves x) {
#ifdef HTCORE_AVX2
  asm("" : "+x"(x));
#endif
  return x;
}

// The 16-bit lanes of a group of rANS states.
constexpr Index kPairs = kRansLanes / kLanes<std::int16_t>;

// Indices into a Lookup for a whole group: from -1, which gives 0, to 15.
class Indices {
public:
#ifdef HTCORE_AVX2
  HTCORE_INLINE explicit Indices(const Shorts *index)
      : bytes_(_mm256_packs_epi16(as<__m256i>(index[0]), as<__m256i>(index[1]))) {}

  HTCORE_INLINE void look_up(const Lookup &table, Halves *found) const {
    const __m256i low = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load_as<__m128i>(table.low)), bytes_);
    const __m256i high = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load_as<__m128i>(table.high)), bytes_);
    found[0] = as<Halves>(_mm256_unpacklo_epi8(low, high));
    found[1] = as<Halves>(_mm256_unpackhi_epi8(low, high));
  }

private:
  __m256i bytes_;
#else
  HTCORE_INLINE explicit Indices(const Shorts *index) : index_(index) {}

  HTCORE_INLINE void look_up(const Lookup &table, Halves *found) const {
    HTCORE_UNROLL
    for (Index pair = 0; pair < kPairs; ++pair) {
#ifdef HTCORE_AVX512
      found[pair] = as<Halves>(_mm512_permutexvar_epi16(as<__m512i>(index_[pair]), load_as<__m512i>(table.entries)));
#elif defined(HTCORE_NEON)
      const uint8x16x2_t bytes{{load_as<uint8x16_t>(table.entries), load_as<uint8x16_t>(table.entries + 8)}};
      found[pair] = as<Halves>(vqtbl2q_u8(bytes, as<uint8x16_t>((as<Halves>(index_[pair]) * 0x0202) + 0x0100)));
#else
      std::uint16_t entries[kLanes<std::int16_t>];
      for (int lane = 0; lane < kLanes<std::int16_t>; ++lane) {
        entries[lane] = table.entries[index_[pair][lane] & 31];
      }
      found[pair] = load(entries);
#endif
    }
  }

private:
  const Shorts *index_;
#endif
};

// Replaces each lane, from 0 to 15, by that entry of a table whose first is 0.
template <class V> HTCORE_INLINE V translate(const std::uint8_t (&table)[16], V index) {
#ifdef HTCORE_AVX512
  return as<V>(_mm512_shuffle_epi8(_mm512_maskz_broadcast_i32x4(0xFFFF, load_as<__m128i>(table)), as<__m512i>(index)));
#elif defined(HTCORE_AVX2)
  return as<V>(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load_as<__m128i>(table)), as<__m256i>(index)));
#elif defined(HTCORE_NEON)
  return as<V>(vqtbl1q_u8(load_as<uint8x16_t>(table), as<uint8x16_t>(index)));
#else
  for (unsigned lane = 0; lane < sizeof index / sizeof index[0]; ++lane) {
    index[lane] = table[index[lane]];
  }
  return index;
#endif
}

// Shuffles for each mask of up to eight lanes.
struct Shuffles {
  static constexpr int kMaskLanes = least(kWidth, 8);
  alignas(32) std::uint8_t expand[1 << kMaskLanes][4 * kMaskLanes] = {};   // 16-bit words, to the mask's lanes
  alignas(16) std::uint8_t compress[1 << kMaskLanes][2 * kMaskLanes] = {}; // the mask's words, to the end
  std::uint8_t lanes[1 << kMaskLanes][kMaskLanes] = {};                    // the mask's lanes' numbers

  constexpr Shuffles() {
    for (int mask = 0; mask < 1 << kMaskLanes; ++mask) {
      const int unused = kMaskLanes - __builtin_popcount(mask);
      for (int lane = 0, word = 0; lane < kMaskLanes; ++lane) {
        const bool set = ((mask >> lane) & 1) != 0;
        for (int byte = 0; byte < 4; ++byte) {
          expand[mask][(4 * lane) + byte] = set && byte < 2 ? (2 * word) + byte : 0x80;
        }
        if (set) {
          const int place = 2 * (unused + word);
          compress[mask][place] = 2 * lane;
          compress[mask][place + 1] = (2 * lane) + 1;
          lanes[mask][word++] = lane;
        }
      }
    }
  }
};
constexpr Shuffles kShuffles;

#ifdef HTCORE_AVX512
// Each state below kLeastState takes the next 16-bit word, in the order of the lanes. One load serves both vectors,
// so that the second need not wait for its address.
HTCORE_INLINE void refill(Words *states, const std::uint8_t *&next) {
  const auto words = load_as<__m512i>(next);
  const __m512i least = _mm512_set1_epi32(kLeastState);
  const auto x = as<__m512i>(states[0]);
  const auto y = as<__m512i>(states[1]);
  const __mmask16 first = _mm512_cmplt_epu32_mask(x, least);
  const __mmask16 second = _mm512_cmplt_epu32_mask(y, least);
  const int taken = __builtin_popcount(first);
  const __m512i early = _mm512_maskz_cvtepu16_epi32(0xFFFF, load_as<__m256i>(next));
  const Ints places = as<Ints>(_mm512_mask_expand_epi32(least, second, as<__m512i>(kLaneNumbers))) + taken;
  const __m512i late = _mm512_maskz_permutexvar_epi16(0x55555555, as<__m512i>(places), words);
  states[0] = as<Words>(
      _mm512_mask_or_epi32(x, first, as<__m512i>(states[0] << 16), _mm512_mask_expand_epi32(early, first, early)));
  states[1] = as<Words>(_mm512_mask_or_epi32(y, second, as<__m512i>(states[1] << 16), late));
  next += Index{2} * (taken + __builtin_popcount(second));
}
#else
// Each state below kLeastState takes the next 16-bit word, in the order of the lanes.
HTCORE_INLINE Words refilled(Words states, const std::uint8_t *&next) {
#if defined(HTCORE_AVX2) || defined(HTCORE_NEON)
  const Ints low = (states >> 16) == 0;
  const unsigned mask = signs(low);
#ifdef HTCORE_AVX2
  const auto words = as<Words>(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load_as<__m128i>(next)),
                                                   load_as<__m256i>(kShuffles.expand[mask])));
#else
  const auto words = as<Words>(vqtbl1q_u8(load_as<uint8x16_t>(next), load_as<uint8x16_t>(kShuffles.expand[mask])));
#endif
  next += Index{2} * __builtin_popcount(mask);
  return (states << as<Words>(low & 16)) | words;
#else
  for (int lane = 0; lane < kWidth; ++lane) {
    const bool low = states[lane] < kLeastState;
    states[lane] = low ? (states[lane] << 16U) | load_as<std::uint16_t>(next) : states[lane];
    next += low ? 2 : 0;
  }
  return states;
#endif
}

HTCORE_INLINE void refill(Words *states, const std::uint8_t *&next) {
  HTCORE_UNROLL
  for (Index v = 0; v < kRansLanes / kWidth; ++v) {
    states[v] = refilled(states[v], next);
  }
}
#endif

// The reverse of `refill`, for the states above their limits.
HTCORE_INLINE Words spill(Words states, Words limits, std::uint8_t *&first) {
#ifdef HTCORE_AVX512
  const auto x = as<__m512i>(states);
  const __mmask16 full = _mm512_cmpgt_epu32_mask(x, as<__m512i>(limits));
  const Index count = __builtin_popcount(full);
  first -= 2 * count;
  _mm256_mask_storeu_epi16(first, (1U << count) - 1,
                           _mm512_maskz_cvtepi32_epi16(0xFFFF, _mm512_mask_compress_epi32(x, full, x)));
  return as<Words>(_mm512_mask_srli_epi32(x, full, x, 16));
#else
  const Ints kept = states <= limits;
  const unsigned mask = signs(kept) ^ ((1U << kWidth) - 1);
#ifdef HTCORE_AVX2
  const auto low = as<__m256i>(states & 0xFFFF);
  const __m128i words = _mm_packus_epi32(_mm256_castsi256_si128(low), _mm256_extracti128_si256(low, 1));
  store(first - 16, _mm_shuffle_epi8(words, load_as<__m128i>(kShuffles.compress[mask])));
#elif defined(HTCORE_NEON)
  store(first - 8, vtbl1_u8(vreinterpret_u8_u16(vmovn_u32(states)), load_as<uint8x8_t>(kShuffles.compress[mask])));
#else
  for (Index lane = kWidth - 1, written = 0; lane >= 0; --lane) {
    store(first - (2 * (written + 1)), static_cast<std::uint16_t>(states[lane]));
    written += (mask >> lane) & 1U;
  }
#endif
  first -= Index{2} * __builtin_popcount(mask);
  return states >> as<Words>(~kept & 16);
#endif
}

// Within two roundings, which differ between instruction sets.
HTCORE_INLINE Floats to_float(Words x) {
#if defined(HTCORE_AVX512) || defined(HTCORE_NEON)
  return cast<Floats>(x);
#else
  return cast<Floats>(as<Ints>(x)) + where(as<Ints>(x) >> 31, splat(0x1p32F));
#endif
}

// From 16 bits to 32.
HTCORE_INLINE Words load_halves(const std::uint16_t *from) {
#ifdef HTCORE_AVX512
  return as<Words>(_mm512_maskz_cvtepu16_epi32(0xFFFF, load_as<__m256i>(from)));
#elif defined(HTCORE_AVX2)
  return as<Words>(_mm256_cvtepu16_epi32(load_as<__m128i>(from)));
#else
  return cast<Words>(load_as<VectorOf<std::uint16_t, kWidth>::type>(from));
#endif
}

HTCORE_INLINE void store_halves(std::uint16_t *to, Ints small) {
#ifdef HTCORE_AVX2
  const auto x = as<__m256i>(small);
  store(to, _mm_packus_epi32(_mm256_castsi256_si128(x), _mm256_extracti128_si256(x, 1)));
#else
  store(to, cast<VectorOf<std::uint16_t, kWidth>::type>(small));
#endif
}

// The writer's slots for the low bytes of `keys`. Gather instructions are slower than this on most CPUs.
HTCORE_INLINE Words slots_of(const RansWriter &writer, const std::uint16_t *keys) {
#ifdef HTCORE_AVX512
  const Words index = load_halves(keys);
  const auto quarter = [&](Index first) {
    return as<Words>(_mm512_permutex2var_epi32(load_as<__m512i>(writer.slots + first), as<__m512i>(index),
                                               load_as<__m512i>(writer.slots + first + 16)));
  };
  const Words low = (index & 32) != 0 ? quarter(32) : quarter(0);
  const Words high = (index & 32) != 0 ? quarter(96) : quarter(64);
  const Words found = (index & 64) != 0 ? high : low;
  return (index & kSkippedKey) != 0 ? splat(writer.slots[kSkippedKey]) : found;
#else
  Words found{};
  HTCORE_UNROLL
  for (int lane = 0; lane < kWidth; ++lane) {
    found[lane] = writer.slots[keys[lane] & 0xFFU];
  }
  return found;
#endif
}

// The entries of a table of eight, after which a whole vector can be read.
template <class T> HTCORE_INLINE Vec<T> entries_of(const T *table, Ints index) {
#ifdef HTCORE_AVX512
  return as<Vec<T>>(_mm512_maskz_permutexvar_epi32(0xFFFF, as<__m512i>(index), load_as<__m512i>(table)));
#elif defined(HTCORE_AVX2)
  return as<Vec<T>>(_mm256_permutevar8x32_epi32(load_as<__m256i>(table), as<__m256i>(index)));
#elif defined(HTCORE_NEON)
  const uint8x16x2_t bytes{{load_as<uint8x16_t>(table), load_as<uint8x16_t>(table + 4)}};
  return as<Vec<T>>(vqtbl2q_u8(bytes, as<uint8x16_t>((index * 0x04040404) + 0x03020100)));
#else
  Vec<T> found{};
  for (int lane = 0; lane < kWidth; ++lane) {
    found[lane] = table[index[lane]];
  }
  return found;
#endif
}

template <std::size_t Half, std::size_t... Lane>
HTCORE_INLINE Words swapped(Words x, std::index_sequence<Lane...> /*lanes*/) {
  return shuffle<(Lane ^ Half)...>(x, x);
}

template <std::size_t Half = kWidth / 2> HTCORE_INLINE std::uint32_t sum_of_lanes(Words x) {
  if constexpr (Half > 0) {
    return sum_of_lanes<Half / 2>(x + swapped<Half>(x, LaneNumbers<float>{}));
  } else {
    return x[0];
  }
}

// Appends `first` + the numbers of the mask's lanes. Writes a whole vector.
HTCORE_INLINE std::uint32_t *list_lanes(unsigned mask, std::uint32_t first, std::uint32_t *to) {
#ifdef HTCORE_AVX512
  store(to, _mm512_maskz_compress_epi32(mask, as<__m512i>(as<Words>(kLaneNumbers) + first)));
#elif defined(HTCORE_AVX2)
  const __m128i lanes = _mm_cvtsi64_si128(load_as<std::int64_t>(kShuffles.lanes[mask]));
  store(to, as<Words>(_mm256_cvtepu8_epi32(lanes)) + first);
#else
  for (unsigned lane = 0, found = 0; lane < kWidth; ++lane) {
    to[found] = first + lane;
    found += (mask >> lane) & 1U;
  }
#endif
  return to + __builtin_popcount(mask);
}

} // namespace
} // namespace htcore::simd
