// The vector type of one unit. Everything is in an unnamed namespace: the linker must never offer
// one unit's AVX-512 copy of a function to another.
#pragma once

#include "htcore/kernels/simd/table.hpp"

#include <utility> // index_sequence, a type with no code

#ifdef __AVX2__
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define HTCORE_INLINE inline __attribute__((always_inline))
#define HTCORE_UNROLL _Pragma("GCC unroll 16")

namespace htcore::simd {
namespace {

constexpr int kBytes = HTCORE_VECTOR_BYTES;
constexpr int kRegisters = HTCORE_VECTOR_REGISTERS;

template <class T, int N> struct VectorOf {
  typedef T type __attribute__((vector_size(sizeof(T) * N))); // NOLINT(modernize-use-using): GCC needs a typedef
};

template <class T> constexpr int kLanes = kBytes / sizeof(T);
template <class T> using Vec = typename VectorOf<T, kLanes<T>>::type;
template <class T> using LaneNumbers = std::make_index_sequence<kLanes<T>>;

constexpr Index least(Index a, Index b) { return a < b ? a : b; }

template <class V> HTCORE_INLINE V load_as(const void *from) {
  V value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

template <class T> HTCORE_INLINE Vec<T> load(const T *from) { return load_as<Vec<T>>(from); }

template <class V> HTCORE_INLINE void store(void *to, V value) { __builtin_memcpy(to, &value, sizeof value); }

// Asks for the line at the cursor, and moves on by `bytes`. False once there is nothing left.
HTCORE_INLINE bool fetch(Ahead &ahead, Index bytes) {
  if (ahead.now.begin >= ahead.now.end) {
    if (ahead.next == ahead.end) {
      return false;
    }
    ahead.now = *ahead.next++;
  }
  __builtin_prefetch(ahead.now.begin, 0, 2);
  ahead.now.begin += bytes;
  return true;
}

// x - 0 keeps the sign of a zero, and compiles to a plain broadcast.
template <class T> HTCORE_INLINE Vec<T> splat(T value) { return value - Vec<T>{}; }

// a * b + c with one rounding, on every CPU.
template <class V> HTCORE_INLINE V fma(V a, V b, V c) {
  constexpr bool kSingle = sizeof(a[0]) == 4;
#ifdef __AVX512F__
  if constexpr (kSingle) {
    return _mm512_fmadd_ps(a, b, c);
  } else {
    return _mm512_fmadd_pd(a, b, c);
  }
#elif defined(__AVX2__) && HTCORE_VECTOR_BYTES == 32
  if constexpr (kSingle) {
    return _mm256_fmadd_ps(a, b, c);
  } else {
    return _mm256_fmadd_pd(a, b, c);
  }
#elif defined(__aarch64__)
  if constexpr (kSingle) {
    return vfmaq_f32(c, a, b);
  } else {
    return vfmaq_f64(c, a, b);
  }
#else
  for (unsigned lane = 0; lane < sizeof(V) / sizeof(a[0]); ++lane) {
    if constexpr (kSingle) {
      c[lane] = __builtin_fmaf(a[lane], b[lane], c[lane]);
    } else {
      c[lane] = __builtin_fma(a[lane], b[lane], c[lane]);
    }
  }
  return c;
#endif
}

template <std::size_t... Lane, class V> HTCORE_INLINE V shuffle(V a, V b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Lane...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){Lane...});
#endif
}

// Swaps the odd blocks of `Half` lanes in a with the even ones in b: one stage of a transposition.
template <std::size_t Half, class V, std::size_t... Lane>
HTCORE_INLINE void butterfly(V &a, V &b, std::index_sequence<Lane...> /*lanes*/) {
  constexpr std::size_t n = sizeof...(Lane);
  const V low = shuffle<((Lane & Half) != 0 ? n + Lane - Half : Lane)...>(a, b);
  b = shuffle<((Lane & Half) != 0 ? n + Lane : Lane + Half)...>(a, b);
  a = low;
}

// Transposes the blocks of `Side` x `Side` in a row of `Count` vectors. Wide stages go first,
// so that the compiler drops the most work when only the first few results are used.
template <class T, int Side, int Count = Side> HTCORE_INLINE void transpose(Vec<T> *vectors) {
  if constexpr (Side > 1) {
    constexpr int kHalf = Side / 2;
    HTCORE_UNROLL
    for (int row = 0; row < Count; ++row) {
      if (row / kHalf % 2 == 0) {
        butterfly<kHalf>(vectors[row], vectors[row + kHalf], LaneNumbers<T>{});
      }
    }
    transpose<T, kHalf, Count>(vectors);
  }
}

// Leaves in vectors[0] the sums of the lanes of a square of vectors. Of fewer vectors, in its first lanes.
template <class T, int Count, int Half = 1> HTCORE_INLINE void sum_lanes(Vec<T> *vectors) {
  if constexpr (Half < kLanes<T>) {
    HTCORE_UNROLL
    for (int row = 0; row < Count; row += 2 * Half) {
      Vec<T> other = vectors[Half < Count ? row + Half : row];
      butterfly<Half>(vectors[row], other, LaneNumbers<T>{});
      vectors[row] += other;
    }
    sum_lanes<T, Count, 2 * Half>(vectors);
  }
}

// Adds the first `Count` lanes to float64 sums.
template <class T, int Count = kLanes<T>> HTCORE_INLINE void add_to(double *sums, Vec<T> value) {
  T lanes[kLanes<T>];
  store(lanes, value);
  constexpr int kWide = least(kLanes<double>, Count);
  using Wide = typename VectorOf<double, kWide>::type;
  HTCORE_UNROLL
  for (int at = 0; at < Count; at += kWide) {
    const auto part = load_as<typename VectorOf<T, kWide>::type>(lanes + at);
    store(sums + at, load_as<Wide>(sums + at) + __builtin_convertvector(part, Wide));
  }
}

} // namespace
} // namespace htcore::simd
