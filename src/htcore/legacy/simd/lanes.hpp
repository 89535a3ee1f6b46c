// Vectors of other types with as many lanes as T's, and rows whose length is not a whole number of vectors.
#pragma once

#include "htcore/kernels/simd/vector.hpp"
#include "htcore/legacy/simd/table.hpp"

namespace htcore::simd {
namespace {

template <class T, class Lane> using Like = typename VectorOf<Lane, kLanes<T>>::type;
template <class T> using Mask = Like<T, std::make_signed_t<Word<T>>>;

// The same bits.
template <class To, class From> HTCORE_INLINE To as(From value) { return reinterpret_cast<To>(value); }

template <class T> constexpr Mask<T> kSignBit = Mask<T>{} + (sizeof(T) == 4 ? INT32_MIN : INT64_MIN);

template <class T> HTCORE_INLINE Vec<T> magnitude(Vec<T> value) {
  return as<Vec<T>>(as<Mask<T>>(value) & ~kSignBit<T>);
}
template <class T> HTCORE_INLINE Vec<T> with_sign(Vec<T> size, Vec<T> of) {
  return as<Vec<T>>(as<Mask<T>>(size) | (as<Mask<T>>(of) & kSignBit<T>));
}
template <class V> HTCORE_INLINE V smaller(V a, V b) { return a < b ? a : b; }
template <class V> HTCORE_INLINE V larger(V a, V b) { return a > b ? a : b; }
template <class To, class From> HTCORE_INLINE To convert(From value) { return __builtin_convertvector(value, To); }

// out = visit(at, in) for each vector of a row, with zeros past its end. `in` may be null.
template <class T, class Visit> HTCORE_INLINE void each_vector(const T *in, T *out, Index size, const Visit &visit) {
  Index at = 0;
  for (; at + kLanes<T> <= size; at += kLanes<T>) {
    store(out + at, visit(at, in != nullptr ? load(in + at) : Vec<T>{}));
  }
  if (at < size) {
    T rest[kLanes<T>] = {};
    for (Index lane = 0; in != nullptr && at + lane < size; ++lane) {
      rest[lane] = in[at + lane];
    }
    store(rest, visit(at, load(rest)));
    for (Index lane = 0; at + lane < size; ++lane) {
      out[at + lane] = rest[lane];
    }
  }
}

} // namespace
} // namespace htcore::simd
