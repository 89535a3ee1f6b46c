#include "htcore/codec/transform.hpp"

#include "htcore/codec/corrections.hpp"
#include "htcore/codec/trellis.hpp"

#include <cmath>

namespace htcore::codec {
namespace {

constexpr int kMostNeighbours = 6;
constexpr int kKeep = 7; // of RowModel
// In steps. The quantiser drops more small coefficients than the estimates do, so the rest lie further out.
constexpr float kLoneBias = 0.02F;
// The trellis has about the error of rounding to a step, if its quantum is this share of that.
constexpr float kQuantumOfStep = 0.55F;
// Dense corrections are slower to read, and gain only where misses cluster. So they are tried below so many bits for
// each value, and kept if the tile then takes this share of its bytes.
constexpr Index kDenseBelowBits = 1;
constexpr double kDenseShare = 0.985;
// On shorter paths a trellis gains nothing.
constexpr Index kLeastTrellisRows = 8;
// A reference is used if it leaves less than this share of the bits, and saves those of its factors.
constexpr double kPredictedShare = 0.98;
constexpr double kFactorBits = 64;

std::vector<Leaf> leaves_of(const Shape &codes, const Shape &shape, const std::vector<LearnedLeaf> &learned) {
  std::vector<Leaf> leaves;
  leaves.reserve(shape.size());
  for (std::size_t axis = 0; axis < shape.size(); ++axis) {
    leaves.push_back(leaf_of(codes[axis], shape[axis], learned));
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
constexpr std::uint8_t kListedCorrections = 2;
constexpr std::uint8_t kPredicted = 4;
constexpr std::uint8_t kTrellis = 8;
constexpr std::uint8_t kDenseCorrections = 16;

// A quantum is stored as the high half of a float32, and a bias in 256ths.
float quantum_of(std::uint16_t bits) { return bits_as<float>(std::uint32_t{bits} << 16U); }
std::uint16_t quantum_bits(float quantum) { return bits_as<std::uint32_t>(quantum) >> 16U; }
float bias_of(std::int8_t code) { return static_cast<float>(code) / 256; }
std::int8_t bias_code(double bias) { return static_cast<std::int8_t>(std::clamp(256 * bias, -127.0, 127.0)); }

} // namespace

TransformEncoder::TransformEncoder(const float *values, const float *reference, const Shape &shape, Shape leaf_codes,
                                   const std::vector<LearnedLeaf> &learned)
    : values_(values), shape_(shape), size_(product(shape)), leaf_codes_(std::move(leaf_codes)),
      tucker_(leaves_of(leaf_codes_, shape, learned)),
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

void TransformEncoder::round_levels(float step) {
  const simd::Codec &kernels = vectorised();
  const Index size = tucker_.size();
  const float quantum = quantum_of(quantum_bits(step));
  const simd::CoefficientSums sums = kernels.coefficient_sums(coefficients(), size, sampling_stride(size), 1 / quantum);
  const float bias = bias_of(bias_code(kLoneBias + (sums.excess / (sums.nonzero + 16))));
  dequantiser_ = {quantum, bias, bias};
  each_row([&](Index offset, const simd::Neighbours<float> &near) {
    squared_error_ += kernels.quantise(coefficients() + offset, near, tucker_.rows().length, 1 / quantum, bias,
                                       levels_.data() + offset);
  });
}

void TransformEncoder::search_levels(float step) {
  const simd::Codec &kernels = vectorised();
  const Index length = tucker_.rows().length;
  const float quantum = quantum_of(quantum_bits(kQuantumOfStep * step));
  const Buffer<float> costs(simd::kTrellisStates * round_up(length, simd::kSpan));
  kernels.start_paths(length, costs.data());
  simd::LevelSums sums{};
  each_row([&](Index offset, const simd::Neighbours<float> &near) {
    if (offset > 0) {
      sums.squared_error += kernels.extend_paths(coefficients() + offset, near, trellis_row(offset / length), length,
                                                 1 / quantum, costs.data(), levels_.data() + offset);
    }
  });
  const Buffer<std::int32_t> states(length);
  kernels.best_states(costs.data(), length, states.data());
  for (Index row = tucker_.rows().count() - 1; row > 0; --row) {
    kernels.trace_paths(coefficients() + (row * length), trellis_row(row), length, 1 / quantum, states.data(),
                        levels_.data() + (row * length), sums);
  }
  for (Index at = 0; at < length; ++at) { // the first row has only even levels
    const float size = std::abs(coefficients()[at]) / quantum;
    const std::int32_t level = size < 1.2F ? 0 : 2 * static_cast<std::int32_t>((size + 1) / 2);
    levels_[at] = coefficients()[at] < 0 ? -level : level;
    const double error = size - static_cast<float>(level);
    sums.squared_error += error * error;
    sums.counts[1] += level > 0 ? 1 : 0;
    sums.excess[1] += level > 0 ? error : 0;
  }
  std::array<float, 2> biases{};
  squared_error_ = sums.squared_error;
  for (std::size_t kind = 0; kind < biases.size(); ++kind) {
    biases[kind] = bias_of(bias_code(sums.excess[kind] / (sums.counts[kind] + 1)));
    squared_error_ -= biases[kind] * ((2 * sums.excess[kind]) - (biases[kind] * sums.counts[kind]));
  }
  dequantiser_ = {quantum, biases[1], biases[0]};
}

void TransformEncoder::write(float step, bool trellis, Bytes &out) {
  trellis = trellis && tucker_.rows().count() >= kLeastTrellisRows;
  levels_ = Buffer<std::int32_t>(tucker_.size());
  trellis ? search_levels(step) : round_levels(step);
  padded_ = {};
  const bool differenced = differences_repay(tucker_, levels_.data());

  for (const Index code : leaf_codes_) {
    put_number(out, code);
  }
  flags_at_ = static_cast<Index>(out.size());
  out.push_back((differenced ? kDifferenced : 0) | (uses_reference() ? kPredicted : 0) | (trellis ? kTrellis : 0));
  put_fixed(out, quantum_bits(dequantiser_.quantum));
  put_fixed(out, bias_code(dequantiser_.bias));
  if (trellis) {
    put_fixed(out, bias_code(dequantiser_.bias_of_one));
  }
  if (uses_reference()) {
    factors_.write(out);
  }
  extents_ = encode_rows(tucker_.rows(), {kKeep, trellis ? 1 : 0, true, true, trellis}, levels_.data(), out);
  if (differenced) {
    tucker_.accumulate_means(levels_.data(), extents_);
  }
}

// The leaves are orthonormal, so only rounding sets the values' error apart from the coefficients'.
TransformEncoder::Error TransformEncoder::error() const {
  const double norm = std::sqrt((squared_error_ * dequantiser_.quantum * dequantiser_.quantum) + dropped_);
  const double size = 1.01 * std::sqrt(vectorised().squares_below(values_, size_, 0x1p60F));
  // The longest sum of squares in float32 has this many terms. Eight roundings are for scaling and quantising.
  const double summing = static_cast<double>(tucker_.size()) / simd::kSpan * 0x1p-25;
  return {norm, (summing * norm) + (((2 * tucker_.roundings()) + 8) * 0x1p-24 * (size + norm))};
}

void TransformEncoder::correct(float *decoded, float limit, const std::uint8_t *missing, bool may_be_dense,
                               Bytes &out) const {
  const auto start = static_cast<Index>(out.size());
  Bytes dense;
  Buffer<float> other;
  if (may_be_dense && 8 * (start - flags_at_) < kDenseBelowBits * size_) {
    other = Buffer<float>(size_);
    std::copy_n(decoded, size_, other.data());
    encode_dense_corrections(values_, other.data(), shape_, limit, missing, dense);
  }
  encode_corrections(values_, decoded, size_, limit, missing, out);
  const bool listed =
      !other || static_cast<double>(start + dense.size()) > kDenseShare * static_cast<double>(out.size());
  out[flags_at_] |= listed ? kListedCorrections : kDenseCorrections;
  if (!listed) {
    out.resize(start);
    out.insert(out.end(), dense.begin(), dense.end());
    std::copy_n(other.data(), size_, decoded);
  }
}

Buffer<float> TransformEncoder::decode() {
  Buffer<float> decoded(size_);
  tucker_.inverse({levels_.data(), extents_, dequantiser_, prediction_.data()}, decoded.data());
  return decoded;
}

Buffer<float> decode_transform(const Shape &shape, const std::vector<LearnedLeaf> &learned,
                               const std::function<Buffer<float>()> &reference, ByteReader &in) {
  Shape codes(shape.size());
  std::generate(codes.begin(), codes.end(), [&] { return in.number(0, kMostStreamTileValues); });
  const Index flags = in.number(0, kDifferenced | kListedCorrections | kPredicted | kTrellis | kDenseCorrections);
  const bool trellis = (flags & kTrellis) != 0;
  simd::Dequantiser dequantiser{quantum_of(in.fixed<std::uint16_t>()), bias_of(in.fixed<std::int8_t>()), 0};
  require(dequantiser.quantum > 0x1p-32F && dequantiser.quantum < 0x1p32F, "a step is out of range");
  dequantiser.bias_of_one = trellis ? bias_of(in.fixed<std::int8_t>()) : dequantiser.bias;
  Tucker tucker(leaves_of(codes, shape, learned));
  Buffer<float> prediction;
  if ((flags & kPredicted) != 0) {
    const ReferenceFactors factors = ReferenceFactors::read(in);
    prediction = Buffer<float>(tucker.size());
    tucker.forward_exactly(reference().data(), prediction.data());
    factors.apply(prediction.data(), tucker.size());
  }
  const Buffer<std::int32_t> levels(tucker.size());
  Extents extents = decode_rows(tucker.rows(), trellis, in, levels.data());
  if ((flags & kDifferenced) != 0) {
    tucker.accumulate_means(levels.data(), extents);
  }
  Buffer<float> values(product(shape));
  tucker.inverse({levels.data(), extents, dequantiser, prediction.data()}, values.data());
  if ((flags & kListedCorrections) != 0) {
    decode_corrections(values.data(), product(shape), in);
  }
  if ((flags & kDenseCorrections) != 0) {
    decode_dense_corrections(values.data(), shape, in);
  }
  return values;
}

} // namespace htcore::codec
