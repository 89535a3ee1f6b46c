// Compiled once for each instruction set. Its only symbol is a constant table, so none of its code
// runs before the CPU has been checked.
#include "htcore/kernels/simd/contract.hpp"
#include "htcore/kernels/simd/elementwise.hpp"
#include "htcore/kernels/simd/gram.hpp"
#include "htcore/kernels/simd/tridiagonal.hpp"
#include "htcore/kernels/simd/unfold.hpp"

namespace htcore::simd {
namespace {

template <class T>
constexpr Kernels<T> kKernels{
    kLanes<T>,
    Index{2} * kLanes<T> * kTile * across_for(kTile),
    kGramColumns,
    {gather<float, T>, gather<double, T>, gather<Half, T>, gather<std::int8_t, T>, gather<std::uint8_t, T>,
     gather<std::int16_t, T>, gather<std::uint16_t, T>, gather<std::int32_t, T>, gather<std::uint32_t, T>,
     gather<std::int64_t, T>, gather<std::uint64_t, T>},
    {scatter<float, T>, scatter<double, T>},
    {gather_columns<float, T>, gather_columns<double, T>},
    {scatter_columns<float, T>, scatter_columns<double, T>},
    contract<T>,
    gram<T>,
    clear_columns<T>,
    column_squares<T>,
    scale_columns<T>,
    reflect<T>,
    fetch_rest,
    subtract<T>,
    affine<T>,
    extremes<T>,
    moments<T>,
};

} // namespace

extern const Codec HTCORE_CODEC;
extern const Legacy HTCORE_LEGACY;
extern const Table HTCORE_TABLE;
constexpr Table HTCORE_TABLE{kKernels<float>, kKernels<double>, &HTCORE_LEGACY, &HTCORE_CODEC};

} // namespace htcore::simd
