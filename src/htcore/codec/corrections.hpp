// Brings the few values that a transform leaves outside a bound back within it, by multiples of one amount.
#pragma once

#include "htcore/codec/bits.hpp"

namespace htcore::codec {

// Corrects `decoded` to within `limit` of `given`, except where `missing`, which may be null.
void encode_corrections(const float *given, float *decoded, Index size, float limit, const std::uint8_t *missing,
                        Bytes &out);
void decode_corrections(float *decoded, Index size, ByteReader &in);

// The same as an array of integers, whose contexts save bytes where the misses cluster.
void encode_dense_corrections(const float *given, float *decoded, const Shape &shape, float limit,
                              const std::uint8_t *missing, Bytes &out);
void decode_dense_corrections(float *decoded, const Shape &shape, ByteReader &in);

} // namespace htcore::codec
