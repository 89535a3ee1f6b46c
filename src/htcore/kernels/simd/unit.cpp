// Compiled once for each instruction set. Its only symbol is a constant table, so none of its code
// runs before the CPU has been checked.
#include "htcore/kernels/simd/contract.hpp"
#include "htcore/kernels/simd/elementwise.hpp"
#include "htcore/kernels/simd/gram.hpp"
#include "htcore/kernels/simd/unfold.hpp"

namespace htcore::simd {
namespace {

template <class T>
constexpr Kernels<T> kKernels{
    kLanes<T>,
    kGramColumns,
    {gather<float, T>, gather<double, T>, gather<Half, T>, gather<std::int8_t, T>, gather<std::uint8_t, T>,
     gather<std::int16_t, T>, gather<std::uint16_t, T>, gather<std::int32_t, T>, gather<std::uint32_t, T>,
     gather<std::int64_t, T>, gather<std::uint64_t, T>},
    {scatter<float, T>, scatter<double, T>},
    columns_to_panel<T>,
    panel_to_columns<T>,
    contract<T>,
    gram<T>,
    column_squares<T>,
    scale_columns<T>,
    subtract<T>,
    affine<T>,
    extremes<T>,
    moments<T>,
};

} // namespace

extern const Table HTCORE_TABLE;
constexpr Table HTCORE_TABLE{kKernels<float>, kKernels<double>};

} // namespace htcore::simd
