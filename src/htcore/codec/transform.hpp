// Transform tiles: arranged float32 values, as quantised coefficients and corrections.
#pragma once

#include "htcore/codec/error_curve.hpp"
#include "htcore/codec/leaf_search.hpp"
#include "htcore/codec/reference.hpp"
#include "htcore/codec/tucker.hpp"

namespace htcore::codec {

// For each value. The error is in squared steps.
struct RateAndError {
  double bits, error;
};

// Transforms when it is made, so that estimates can come before any coding.
class TransformEncoder {
public:
  // The values are scaled so that a step near 1 suits them. So is the `reference`, unless it is null.
  TransformEncoder(const float *values, const float *reference, const Shape &shape, Shape leaf_codes,
                   const std::vector<LearnedLeaf> &learned);

  [[nodiscard]] bool uses_reference() const { return static_cast<bool>(prediction_); }
  [[nodiscard]] LeafSearch search() const { return {tucker_, coefficients()}; }
  // The numbers of those that it has chosen.
  [[nodiscard]] Shape learned_leaves() const;
  [[nodiscard]] RateAndError estimate(float step) const;
  // Adds a sample of the coefficients, weighted to stand for `weight` times all of them.
  void add_to(ErrorCurve &curve, double weight) const;
  // Quantises and writes the coefficients.
  void write(float step, bool trellis, Bytes &out);
  // After `write`: the norm of the decoded values' error is within `doubt` of `norm`.
  struct Error {
    double norm, doubt;
  };
  [[nodiscard]] Error error() const;
  [[nodiscard]] Buffer<float> decode();
  // Brings what `decode` gave within the limit, and adds those corrections to what `write` has written.
  void correct(float *decoded, float limit, const std::uint8_t *missing, bool may_be_dense, Bytes &out) const;

private:
  void subtract_prediction(const float *reference);
  void round_levels(float step);
  void search_levels(float step);
  template <class Visit> void each_row(const Visit &visit) const;
  [[nodiscard]] float *coefficients() const { return padded_.data() + margin_; }

  const float *values_;
  Shape shape_;
  Index size_;
  Shape leaf_codes_;
  Tucker tucker_;
  Index margin_; // zeros on both sides, for the neighbours of the first and last subbands
  Buffer<float> padded_;
  double dropped_ = 0; // the squares of coefficients that were taken for 0
  ReferenceFactors factors_;
  Buffer<float> prediction_; // which the coefficients lack
  // From `write`.
  Buffer<std::int32_t> levels_;
  Extents extents_;
  Index flags_at_ = 0; // in the bytes
  simd::Dequantiser dequantiser_{};
  double squared_error_ = 0; // in quanta
};

// `reference` is only called if the tile needs that.
Buffer<float> decode_transform(const Shape &shape, const std::vector<LearnedLeaf> &learned,
                               const std::function<Buffer<float>()> &reference, ByteReader &in);

} // namespace htcore::codec
