#include "htcore/codec/reference.hpp"

#include <cmath>

namespace htcore::codec {
namespace {

template <class T> Buffer<float> scaled(const Array &part, const Tile &tile, const Scaling &scaling) {
  const Index count = tile.size() / tile.groups();
  const Buffer<T> values(tile.size());
  copy_values(part, Array::dense(values.data(), kTypeOf<T>, tile.shape));
  Buffer<float> floats(tile.size());
  for (Index group = 0; group < tile.groups(); ++group) {
    const simd::Scale scale = scaling.scale(group);
    const double factor = scale.unit > 0 ? 1 / scale.unit : 0;
    const T *own = values.data() + (group * count);
    std::transform(own, own + count, floats.data() + (group * count), [&](double value) {
      const double within = std::min(std::max(value, scale.low), scale.high);
      return std::isnan(value) ? 0.0F : static_cast<float>((within - scale.centre) * factor);
    });
  }
  return floats;
}

} // namespace

Buffer<float> scaled_reference(const Array &part, const Tile &tile, const Scaling &scaling,
                               const Arrangement &arrangement) {
  return arrangement.arranged(needs_double(part.type) ? scaled<double>(part, tile, scaling)
                                                      : scaled<float>(part, tile, scaling));
}

void mean_sample(const Array &samples, const Array &out) {
  const Index size = product(out.shape);
  const double weight = 1 / static_cast<double>(samples.shape[0]);
  std::vector<double> sums(size);
  std::vector<double> own(size);
  Array sample{
      samples.data, samples.type, samples.big_endian, out.shape, {samples.strides.begin() + 1, samples.strides.end()}};
  for (Index number = 0; number < samples.shape[0]; ++number, sample.data += samples.strides[0]) {
    copy_values(sample, Array::dense(own.data(), Type::f64, out.shape));
    std::transform(sums.begin(), sums.end(), own.begin(), sums.begin(),
                   [&](double sum, double value) { return sum + (value * weight); });
  }
  copy_values(Array::dense(sums.data(), Type::f64, out.shape), out);
}

// The first is for sizes below 0.5, and the last for 32 and more.
int ReferenceFactors::octave_of(float coefficient) {
  return std::clamp(static_cast<int>((bits_as<std::uint32_t>(coefficient) >> 23U) & 0xFFU) - 125, 0, kOctaves - 1);
}

ReferenceFactors ReferenceFactors::fitted(const float *coefficients, const float *reference, Index size) {
  std::array<double, kOctaves> products{};
  std::array<double, kOctaves> squares{};
  for (Index at = 0; at < size; ++at) {
    const int octave = octave_of(reference[at]);
    if (octave > 0 || at % 7 == 0) { // most are small, so a sample of those will do
      products[octave] += static_cast<double>(coefficients[at]) * reference[at];
      squares[octave] += static_cast<double>(reference[at]) * reference[at];
    }
  }
  ReferenceFactors factors;
  for (int octave = 0; octave < kOctaves; ++octave) {
    const double factor = squares[octave] > 0 ? products[octave] / squares[octave] : 0;
    factors.codes_[octave] = static_cast<std::int8_t>(std::floor(std::clamp(64 * factor, -127.0, 127.0) + 0.5));
  }
  return factors;
}

ReferenceFactors ReferenceFactors::read(ByteReader &in) {
  ReferenceFactors factors;
  factors.codes_ = in.fixed<decltype(codes_)>();
  return factors;
}

void ReferenceFactors::write(Bytes &out) const { put_fixed(out, codes_); }

void ReferenceFactors::apply(float *reference, Index size) const {
  std::array<float, kOctaves> factors{};
  std::transform(codes_.begin(), codes_.end(), factors.begin(),
                 [](std::int8_t code) { return static_cast<float>(code) / 64; });
  std::transform(reference, reference + size, reference, [&](float own) { return own * factors[octave_of(own)]; });
}

} // namespace htcore::codec
