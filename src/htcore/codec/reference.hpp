// A reference is an array like the chunk's that the reader has too, such as the sample before. A transform tile may
// store only what the reference does not predict.
#pragma once

#include "htcore/codec/arrangement.hpp"
#include "htcore/codec/tile_format.hpp"

namespace htcore::codec {

// The tile's `part` of a reference, within the tile's ranges, and scaled and arranged as its values are. NaN becomes 0.
Buffer<float> scaled_reference(const Array &part, const Tile &tile, const Scaling &scaling,
                               const Arrangement &arrangement);

// The mean along axis 0, of floats, into `out`, which has their type and no such axis. It is defined to the bit.
void mean_sample(const Array &samples, const Array &out);

// A coefficient is predicted as a multiple of the reference's. Large ones last longer than small ones, so there is a
// factor for each octave of their size.
class ReferenceFactors {
public:
  // By least squares.
  static ReferenceFactors fitted(const float *coefficients, const float *reference, Index size);
  static ReferenceFactors read(ByteReader &in);
  void write(Bytes &out) const;

  // Turns the reference's coefficients into predictions.
  void apply(float *reference, Index size) const;

private:
  static constexpr int kOctaves = 8;
  static int octave_of(float coefficient);

  std::array<std::int8_t, kOctaves> codes_{}; // in 64ths
};

} // namespace htcore::codec
