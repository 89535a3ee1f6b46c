// Transform tiles: arranged float32 values, as quantised coefficients and corrections.
#pragma once

#include "htcore/codec/error_curve.hpp"
#include "htcore/codec/leaf_choice.hpp"
#include "htcore/codec/reference.hpp"
#include "htcore/codec/tucker.hpp"

namespace htcore::codec {

// For each value. The error is in squared steps.
struct RateAndError {
  double bits, error;
};

// Chooses leaves and transforms when it is made, so that estimates can come before any coding.
class TransformEncoder {
public:
  // The values are scaled so that a step near 1 suits them. So is the `reference`, unless it is null.
  TransformEncoder(const float *values, const float *reference, const Shape &shape, const LeafChoices &choices);

  [[nodiscard]] bool uses_reference() const { return static_cast<bool>(prediction_); }
  // The numbers of those that it has chosen.
  [[nodiscard]] Shape learned_leaves() const;
  [[nodiscard]] RateAndError estimate(float step) const;
  // Adds a sample of the coefficients, weighted to stand for `weight` times all of them.
  void add_to(ErrorCurve &curve, double weight) const;
  // Quantises and writes the coefficients. If `corrected`, the corrections must follow.
  void write(float step, bool corrected, Bytes &out);
  // After `write`: the norm of the decoded values' error is within `doubt` of `norm`.
  struct Error {
    double norm, doubt;
  };
  [[nodiscard]] Error error() const;
  [[nodiscard]] Buffer<float> decode();

private:
  void subtract_prediction(const float *reference);
  template <class Visit> void each_row(const Visit &visit) const;
  [[nodiscard]] float *coefficients() const { return padded_.data() + margin_; }

  const float *values_;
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
  float step_ = 0, bias_ = 0;
  double squared_error_ = 0;
};

// `reference` is only called if the tile needs that.
Buffer<float> decode_transform(const Shape &shape, const std::vector<LearnedLeaf> &learned,
                               const std::function<Buffer<float>()> &reference, ByteReader &in);

} // namespace htcore::codec
