#include "htcore/codec/transform.hpp"

#include "htcore/codec/corrections.hpp"

#include <cmath>

namespace htcore::codec {
namespace {

constexpr int kMostNeighbours = 6;
constexpr int kKeep = 7; // of RowModel
// In steps. The quantiser drops more small coefficients than the estimates do, so the rest lie further out.
constexpr float kLoneBias = 0.02F;
// A reference is used if it leaves less than this share of the bits, and saves those of its factors.
constexpr double kPredictedShare = 0.98;
constexpr double kFactorBits = 64;

std::vector<Leaf> choose_leaves(const float *values, const float *reference, const Shape &shape,
                                const LeafChoices &choices, Shape &codes) {
  Buffer<float> changes;
  if (const Index size = product(shape); reference != nullptr) {
    changes = Buffer<float>(size);
    std::transform(values, values + size, reference, changes.data(), std::minus<>());
    const auto squares = [&](const float *of) { return vectorised().squares_below(of, size, 0x1p60F); };
    values = 2 * squares(changes.data()) < squares(values) ? changes.data() : values;
  }
  std::vector<Leaf> leaves;
  for (Index axis = 0; axis < static_cast<Index>(shape.size()); ++axis) {
    const Index code = choose_leaf(values, shape, axis, choices);
    codes.push_back(code);
    leaves.push_back(leaf_of(code, shape[axis], choices.leaves));
  }
  return leaves;
}

Index sampling_stride(Index size) { return simd::kSpan * (std::min<Index>(size / 8192, 22) | 1); }

bool differences_repay(const Tucker &tucker, std::int32_t *levels) {
  const auto bits = [&] {
    Index sum = 0;
    std::for_each(levels, levels + tucker.subband(), [&](std::int32_t level) { sum += bit_length(zigzag(level)); });
    return sum;
  };
  const Index before = bits();
  tucker.difference_means(levels);
  if (bits() < before) {
    return true;
  }
  Extents unused(1);
  tucker.accumulate_means(levels, unused);
  return false;
}

constexpr std::uint8_t kDifferenced = 1;
constexpr std::uint8_t kCorrected = 2;
constexpr std::uint8_t kPredicted = 4;

float step_of(std::uint16_t bits) { return bits_as<float>(std::uint32_t{bits} << 16U); }
float bias_of(std::int8_t code) { return static_cast<float>(code) / 256; }

} // namespace

TransformEncoder::TransformEncoder(const float *values, const float *reference, const Shape &shape,
                                   const LeafChoices &choices)
    : values_(values), size_(product(shape)), tucker_(choose_leaves(values, reference, shape, choices, leaf_codes_)),
      margin_(tucker_.rows().length > tucker_.subband() ? round_up(tucker_.subband(), simd::kSpan) : 0),
      padded_(tucker_.size() + (2 * margin_)) {
  if (reference != nullptr) {
    tucker_.forward_exactly(values, coefficients());
    subtract_prediction(reference);
  } else {
    dropped_ = tucker_.forward(values, coefficients());
  }
  std::fill_n(padded_.data(), margin_, 0.0F);
  std::fill_n(coefficients() + tucker_.size(), margin_, 0.0F);
}

// Only if that saves bits.
void TransformEncoder::subtract_prediction(const float *reference) {
  const Index size = tucker_.size();
  Buffer<float> prediction(size);
  tucker_.forward_exactly(reference, prediction.data());
  factors_ = ReferenceFactors::fitted(coefficients(), prediction.data(), size);
  factors_.apply(prediction.data(), size);
  const Buffer<float> rest(size);
  std::transform(coefficients(), coefficients() + size, prediction.data(), rest.data(), std::minus<>());
  const auto bits = [&](const float *of) { return vectorised().coefficient_sums(of, size, simd::kSpan, 1).bits; };
  if (bits(rest.data()) + kFactorBits < kPredictedShare * bits(coefficients())) {
    std::copy_n(rest.data(), size, coefficients());
    prediction_ = std::move(prediction);
  }
}

Shape TransformEncoder::learned_leaves() const {
  Shape numbers;
  for (const Index code : leaf_codes_) {
    if (code % 2 == 1) {
      numbers.push_back(code / 2);
    }
  }
  return numbers;
}

RateAndError TransformEncoder::estimate(float step) const {
  const Index size = tucker_.size();
  const simd::CoefficientSums sums =
      vectorised().coefficient_sums(coefficients(), size, sampling_stride(size), 1 / step);
  const double scale = static_cast<double>(size) / static_cast<double>(size_) / sums.values;
  return {sums.bits * scale, (sums.squared_error * scale) + (dropped_ / (static_cast<double>(size_) * step * step))};
}

// Calls visit(offset, neighbours) for each row, with the rows at the next frequencies along two or three axes.
template <class Visit> void TransformEncoder::each_row(const Visit &visit) const {
  const Rows &rows = tucker_.rows();
  Shape index(rows.counts.size());
  for (Index offset = 0; offset < tucker_.size(); offset += rows.length) {
    const float *own = coefficients() + offset;
    simd::Neighbours<float> near{{own - tucker_.subband(), own + tucker_.subband()}, margin_ > 0 ? 2 : 0};
    bool carry = true;
    for (Index axis = static_cast<Index>(index.size()) - 1, stride = rows.length; axis >= 0;
         stride *= rows.counts[axis--]) {
      if (index[axis] > 0 && near.count < kMostNeighbours) {
        near.rows[near.count++] = own - stride;
      }
      if (index[axis] + 1 < rows.counts[axis] && near.count < kMostNeighbours) {
        near.rows[near.count++] = own + stride;
      }
      if (carry) {
        carry = ++index[axis] == rows.counts[axis];
        index[axis] = carry ? 0 : index[axis];
      }
    }
    visit(offset, near);
  }
}

void TransformEncoder::add_to(ErrorCurve &curve, double weight) const {
  const Index length = tucker_.rows().length;
  const Index stride = sampling_stride(tucker_.size());
  simd::StepHistogram histogram{};
  each_row([&](Index offset, simd::Neighbours<float> near) {
    const Index first = round_up(offset, stride) - offset;
    if (first < length) {
      std::for_each(near.rows, near.rows + near.count, [&](const float *&row) { row += first; });
      vectorised().step_histogram(coefficients() + offset + first, near, length - first, stride, histogram);
    }
  });
  curve.values += weight * static_cast<double>(size_);
  curve.squares[0] += weight * dropped_;
  double counted = 0;
  std::for_each(histogram.counts, histogram.counts + simd::kStepBins, [&](float count) { counted += count; });
  weight *= static_cast<double>(tucker_.size()) / counted;
  for (int bin = 0; bin < simd::kStepBins; ++bin) {
    curve.counts[bin] += weight * histogram.counts[bin];
    curve.squares[bin] += weight * histogram.squares[bin];
  }
}

void TransformEncoder::write(float step, bool corrected, Bytes &out) {
  const simd::Codec &kernels = vectorised();
  const Index size = tucker_.size();
  const auto step_bits = static_cast<std::uint16_t>(bits_as<std::uint32_t>(step) >> 16U);
  step_ = step_of(step_bits);
  const simd::CoefficientSums sums = kernels.coefficient_sums(coefficients(), size, sampling_stride(size), 1 / step_);
  const auto bias =
      static_cast<std::int8_t>(std::clamp(256 * (kLoneBias + (sums.excess / (sums.nonzero + 16))), -127.0F, 127.0F));
  bias_ = bias_of(bias);

  levels_ = Buffer<std::int32_t>(size);
  each_row([&](Index offset, const simd::Neighbours<float> &near) {
    squared_error_ += kernels.quantise(coefficients() + offset, near, tucker_.rows().length, 1 / step_, bias_,
                                       levels_.data() + offset);
  });
  padded_ = {};
  const bool differenced = differences_repay(tucker_, levels_.data());

  for (const Index code : leaf_codes_) {
    put_number(out, code);
  }
  out.push_back((differenced ? kDifferenced : 0) | (corrected ? kCorrected : 0) | (uses_reference() ? kPredicted : 0));
  put_fixed(out, step_bits);
  put_fixed(out, bias);
  if (uses_reference()) {
    factors_.write(out);
  }
  extents_ = encode_rows(tucker_.rows(), {kKeep, 0, true, true}, levels_.data(), out);
  if (differenced) {
    tucker_.accumulate_means(levels_.data(), extents_);
  }
}

// The leaves are orthonormal, so only rounding sets the values' error apart from the coefficients'.
TransformEncoder::Error TransformEncoder::error() const {
  const double norm = std::sqrt((squared_error_ * step_ * step_) + dropped_);
  const double size = 1.01 * std::sqrt(vectorised().squares_below(values_, size_, 0x1p60F));
  // The longest sum of squares in float32 has this many terms. Eight roundings are for scaling and quantising.
  const double summing = static_cast<double>(tucker_.size()) / simd::kSpan * 0x1p-25;
  return {norm, (summing * norm) + (((2 * tucker_.roundings()) + 8) * 0x1p-24 * (size + norm))};
}

Buffer<float> TransformEncoder::decode() {
  Buffer<float> decoded(size_);
  tucker_.inverse({levels_.data(), extents_, step_, bias_, prediction_.data()}, decoded.data());
  return decoded;
}

Buffer<float> decode_transform(const Shape &shape, const std::vector<LearnedLeaf> &learned,
                               const std::function<Buffer<float>()> &reference, ByteReader &in) {
  std::vector<Leaf> leaves;
  for (const Index size : shape) {
    leaves.push_back(leaf_of(in.number(0, kMostTileValues), size, learned));
  }
  const Index flags = in.number(0, kDifferenced | kCorrected | kPredicted);
  const float step = step_of(in.fixed<std::uint16_t>());
  require(step > 0x1p-32F && step < 0x1p32F, "a step is out of range");
  const float bias = bias_of(in.fixed<std::int8_t>());
  Tucker tucker(std::move(leaves));
  Buffer<float> prediction;
  if ((flags & kPredicted) != 0) {
    const ReferenceFactors factors = ReferenceFactors::read(in);
    prediction = Buffer<float>(tucker.size());
    tucker.forward_exactly(reference().data(), prediction.data());
    factors.apply(prediction.data(), tucker.size());
  }
  const Buffer<std::int32_t> levels(tucker.size());
  Extents extents = decode_rows(tucker.rows(), in, levels.data());
  if ((flags & kDifferenced) != 0) {
    tucker.accumulate_means(levels.data(), extents);
  }
  Buffer<float> values(product(shape));
  tucker.inverse({levels.data(), extents, step, bias, prediction.data()}, values.data());
  if ((flags & kCorrected) != 0) {
    decode_corrections(values.data(), product(shape), in);
  }
  return values;
}

} // namespace htcore::codec
