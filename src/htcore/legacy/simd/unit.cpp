// The legacy decoder's kernels, compiled once for each instruction set as kernels/simd/unit.cpp is.
#include "htcore/legacy/simd/context.hpp"
#include "htcore/legacy/simd/words.hpp"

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

template <class T> constexpr LevelKernels<T> kLevelKernels{dequantise<T>, to_levels<T>, advance_trellis<T>, rotate<T>};

} // namespace

extern const Legacy HTCORE_LEGACY;
constexpr Legacy HTCORE_LEGACY{kLevelKernels<float>, kLevelKernels<double>, mix, spread, blend, classify};

} // namespace htcore::simd
