// The coder's kernels, compiled once for each instruction set as kernels/simd/unit.cpp is.
#include "htcore/coding/simd/context.hpp"
#include "htcore/coding/simd/estimates.hpp"
#include "htcore/coding/simd/trellis.hpp"

namespace htcore::simd {
namespace {

template <class T> void rotate(T *left, T *right, Index size, T cosine, T sine) {
  for (Index at = 0; at < size; at += kLanes<T>) {
    const Vec<T> a = load(left + at);
    const Vec<T> b = load(right + at);
    store(left + at, (a * cosine) - (b * sine));
    store(right + at, (b * cosine) + (a * sine));
  }
}

template <class T>
constexpr LevelKernels<T> kLevelKernels{enter<T>, leave<T>,  dequantise<T>, split<T>,
                                        join<T>,  follow<T>, symbolise<T>,  rotate<T>};

} // namespace

extern const Coding HTCORE_CODING;
constexpr Coding HTCORE_CODING{
    kLevelKernels<float>, kLevelKernels<double>, search, estimate, mix, spread, blend, classify};

} // namespace htcore::simd
