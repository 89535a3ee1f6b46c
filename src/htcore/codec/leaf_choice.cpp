#include "htcore/codec/leaf_choice.hpp"

#include <cmath>

namespace htcore::codec {
namespace {

constexpr Index kTriedValues = 8192;
// What a squared step of error weighs in the choice of a leaf.
constexpr float kBitsOfError = 4;
// Shares of the bits that a leaf must save: for each 16 values of its blocks, and for the bytes of a learned one.
constexpr double kLengthPenalty = 0.025;
constexpr double kLearnedPenalty = 1.03;

// Lines along one axis, side by side, on which leaves are tried.
class LeafTrial {
public:
  LeafTrial(const float *values, const Shape &shape, Index axis)
      : size_(shape[axis]),
        count_(std::clamp<Index>(round_up(std::min(kTriedValues, product(shape) / 32) / size_, simd::kSpan),
                                 simd::kSpan, 256)),
        lines_(size_ * count_), coefficients_(2 * size_ * count_) {
    const auto axes = static_cast<Index>(shape.size());
    const Index inner = product(shape, axis + 1, axes);
    const Index all = product(shape) / size_;
    const Index across = axis == axes - 1 ? axes - 2 : axes - 1;
    const Index stride = product(shape, across + 1, axes);
    Sampler sampler;
    // The other leaves gather what near lines share in a few of them, so it is their differences that take the bits.
    for (Index line = 0; line < count_; ++line) {
      const Index number = ((line * all) + sampler.below(all)) / count_;
      const Index start = (number / inner * inner * size_) + (number % inner);
      const Index distance = std::min<Index>(Index{2} << (line % 5), shape[across] / 2);
      const Index apart = (start / stride % shape[across] >= distance ? -distance : distance) * stride;
      const float share = distance > 0 ? 1 : 0;
      for (Index at = 0; at < size_; ++at) {
        lines_[(at * count_) + line] = values[start + (at * inner)] - (share * values[start + apart + (at * inner)]);
      }
    }
    // Lines that would all become 0 are enlarged, as the other leaves enlarge their low frequencies.
    std::array<double, 2> sums{};
    vectorised<float>().moments(lines_.data(), size_ * count_, 0, 1, sums.data());
    factor_ = static_cast<float>(
        std::clamp(0.8 * std::sqrt(static_cast<double>(size_ * count_) / (sums[1] + 1e-9)), 1.0, 256.0));
  }

  [[nodiscard]] double bits(const Leaf &leaf) const {
    const simd::Codec &kernels = vectorised();
    const float *coefficients = lines_.data();
    if (leaf.frequencies > 1) {
      kernels.forward(leaf, lines_.data(), count_, coefficients_.data(), {leaf.blocks * count_, count_});
      coefficients = coefficients_.data();
    }
    const simd::CoefficientSums sums =
        kernels.coefficient_sums(coefficients, leaf.frequencies * leaf.blocks * count_, simd::kSpan, factor_);
    return sums.bits + (kBitsOfError * sums.squared_error);
  }

private:
  Index size_, count_;
  float factor_ = 1;
  Buffer<float> lines_, coefficients_;
};

Index choose_leaf(const float *values, const Shape &shape, Index axis, const LeafChoices &choices) {
  const Index size = shape[axis];
  if (size == 1) {
    return 0;
  }
  const LeafTrial trial(values, shape, axis);
  Index best = 0;
  double least = trial.bits(identity_leaf(size));
  const auto bits_of = [&](Index code, double penalty) {
    const double bits = trial.bits(leaf_of(code, size, choices.leaves)) * penalty;
    best = bits < least ? code : best;
    least = std::min(least, bits);
    return bits;
  };
  // Longer blocks take longer, and give the contexts less of where the detail lies.
  const auto blocks_of = [&](Index length) { return cosine_blocks(size, length); };
  const auto try_length = [&](Index length) {
    return bits_of(2 * blocks_of(length),
                   1 + (kLengthPenalty * choices.passes *
                        ((static_cast<double>(size) / static_cast<double>(16 * blocks_of(length))) - 1)));
  };
  const double usual = try_length(16);
  const auto climb = [&](Index first, Index second) {
    const double bits = blocks_of(first) == blocks_of(16) ? usual : try_length(first);
    if (bits < usual && blocks_of(second) != blocks_of(first)) {
      try_length(second);
    }
    return bits < usual;
  };
  if (!climb(32, 64)) {
    climb(8, 4);
  }
  if (choices.numbers[axis] >= 0) {
    bits_of((2 * choices.numbers[axis]) + 1, kLearnedPenalty);
  }
  return best;
}

} // namespace

Shape choose_leaves(const float *values, const float *reference, const Shape &shape, const LeafChoices &choices) {
  Buffer<float> changes;
  if (const Index size = product(shape); reference != nullptr) {
    changes = Buffer<float>(size);
    std::transform(values, values + size, reference, changes.data(), std::minus<>());
    const auto squares = [&](const float *of) { return vectorised().squares_below(of, size, 0x1p60F); };
    values = 2 * squares(changes.data()) < squares(values) ? changes.data() : values;
  }
  Shape codes;
  for (Index axis = 0; axis < static_cast<Index>(shape.size()); ++axis) {
    codes.push_back(choose_leaf(values, shape, axis, choices));
  }
  return codes;
}

} // namespace htcore::codec
