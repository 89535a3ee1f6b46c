// The chunk codec's kernels, compiled once for each instruction set as kernels/simd/unit.cpp is.
#include "htcore/codec/simd/checksum.hpp"
#include "htcore/codec/simd/context.hpp"
#include "htcore/codec/simd/differences.hpp"
#include "htcore/codec/simd/filling.hpp"
#include "htcore/codec/simd/quantiser.hpp"
#include "htcore/codec/simd/rans_reader.hpp"
#include "htcore/codec/simd/rans_writer.hpp"
#include "htcore/codec/simd/transform.hpp"
#include "htcore/codec/simd/trellis.hpp"
#include "htcore/codec/simd/values.hpp"

namespace htcore::simd {

extern const Codec HTCORE_CODEC;
constexpr Codec HTCORE_CODEC{crc32c,
                             kValueKernels<float>,
                             kValueKernels<double>,
                             tokenise,
                             read_values,
                             contexts,
                             group_codes,
                             count_symbols,
                             write_groups,
                             read_groups,
                             write_tokens,
                             mark_skipped,
                             row_sums,
                             blend,
                             extent,
                             difference,
                             accumulate,
                             add,
                             residual_bits,
                             filter_row,
                             forward,
                             inverse,
                             combine,
                             transpose_words,
                             squares_below,
                             coefficient_sums,
                             step_histogram,
                             quantise,
                             dequantise,
                             find_misses,
                             find_multiples,
                             add_multiples,
                             column_bits,
                             weigh_valid,
                             blur_axis,
                             fill_with_means,
                             trellis_contexts,
                             to_indices,
                             from_indices,
                             start_paths,
                             extend_paths,
                             best_states,
                             trace_paths};

} // namespace htcore::simd
