// The product of a tile with a leaf on each axis, and the order of its coefficients.
//
// That order is [leading frequencies][last frequency][last block][other frequencies][other blocks]. The last two are
// the lines that the last leaf works on side by side; there are other frequencies only where blocks alone are too few.
// A subband is all that follows the last frequency.
#pragma once

#include "htcore/codec/leaves.hpp"
#include "htcore/codec/rows.hpp"

namespace htcore::codec {

class Tucker {
public:
  explicit Tucker(std::vector<Leaf> leaves);
  Tucker(const Tucker &) = delete;
  Tucker &operator=(const Tucker &) = delete;

  // Of the coefficients. A block that is shorter than the others has a 0 for its last frequency.
  [[nodiscard]] Index size() const { return rows_.count() * rows_.length; }
  [[nodiscard]] Index subband() const { return leaves_.back().blocks * lines_; }
  [[nodiscard]] const std::vector<Leaf> &leaves() const { return leaves_; }
  // Between the coefficients of one line along this axis.
  [[nodiscard]] simd::Strides strides(Index axis) const;
  [[nodiscard]] const Rows &rows() const { return rows_; }

  // The most that either direction adds to the norm of an error, in roundings of the norm of its input.
  [[nodiscard]] double roundings() const;

  // Frequencies too faint to give a coefficient near 1 are not taken further, and become 0. Returns their squares' sum.
  double forward(const float *values, float *coefficients);
  // With no frequency left out, as the format defines it for a reference.
  void forward_exactly(const float *values, float *coefficients);

  // A coefficient is what its level stands for, plus its prediction unless that is null.
  struct Levels {
    const std::int32_t *levels;
    const Extents &extents;
    simd::Dequantiser dequantiser;
    const float *prediction = nullptr;
  };
  void inverse(const Levels &from, float *values);

  // The blocks' lowest frequencies are alike in smooth data. These take their differences, and sum them again.
  void difference_means(std::int32_t *levels) const;
  void accumulate_means(std::int32_t *levels, Extents &extents) const;

private:
  struct Stage {
    Index frequencies, blocks; // of the axes before, in one pass over this axis
    Index width;               // the values along the axes after
    float faint;               // values below this hardly give a coefficient of 1 in the later axes
    Index subbands;            // for each frequency of a leading axis
    Index pitch = 0;           // from one frequency to the next, in `coefficients`
    Buffer<float> coefficients;
    Bytes short_blocks; // flags the values of a row that lie in this axis's shorter blocks
  };

  void flag_short_blocks();
  const std::uint8_t *skipped(Index row);
  double forward_from(Index axis, const float *values, float *coefficients, bool exactly);
  void inverse_from(Index axis, const Levels &from, Index first, float *values);
  [[nodiscard]] Index used_subbands(const Levels &from, Index first, Index count) const;

  std::vector<Leaf> leaves_;
  Index last_, leading_; // the last axis, and the number of leading ones
  Index blocks_ = 1, lines_ = 1;
  std::vector<Stage> stages_;
  Buffer<float> dequantised_;
  Rows rows_;
  Bytes always_skipped_, skipped_;
};

} // namespace htcore::codec
