#include "htcore/codec/tile_format.hpp"

#include <cmath>

namespace htcore::codec {
namespace {

// A step is the top 32 bits of a float64, and a gain the top 18: 64 to an octave.
constexpr unsigned kStepShift = 32;
constexpr unsigned kGainShift = 46;
constexpr Index kGainOfOne = Index{1023} << 6;
constexpr Index kLargestGain = (Index{2047} << 6) - 1;

Index code_of(double gain) { return static_cast<Index>(bits_as<std::uint64_t>(gain) >> kGainShift); }

// Each gain is coded as its change from the field's last one; a field's first, from the last of any field.
class GainPrediction {
public:
  explicit GainPrediction(Index fields) : codes_(fields) {}

  [[nodiscard]] Index expected(Index group) const {
    const Index own = codes_[group % static_cast<Index>(codes_.size())];
    return own != 0 ? own : last_;
  }

  void note(Index group, Index code) { codes_[group % static_cast<Index>(codes_.size())] = last_ = code; }

private:
  Shape codes_;
  Index last_ = kGainOfOne;
};

} // namespace

void put_value(Bytes &out, Type type, double value) {
  std::array<char, 8> bytes{};
  copy_values(Array::dense(&value, Type::f64, {}), Array::dense(bytes.data(), type, {}));
  put_bytes(out, bytes.data(), size_of(type));
}

double get_value(ByteReader &in, Type type) {
  double value = 0;
  copy_values(Array::dense(in.bytes(size_of(type)).data, type, {}), Array::dense(&value, Type::f64, {}));
  require(!is_integer(type) || std::abs(value) <= kLargestWhole, "a whole number is too large for its mode");
  return value;
}

double Scaling::storable_step(double step) {
  return bits_as<double>(bits_as<std::uint64_t>(step) >> kStepShift << kStepShift);
}
double Scaling::storable_gain(double gain) {
  return bits_as<double>(bits_as<std::uint64_t>(gain) >> kGainShift << kGainShift);
}

double Scaling::centre(Index field) const {
  if (centres.empty()) {
    return 0;
  }
  if (centres[field] == 0) {
    return std::clamp(0.0, ranges[field].low, ranges[field].high);
  }
  const double share = (centres[field] - 1) / 254.0;
  return (ranges[field].low * (1 - share)) + (ranges[field].high * share);
}

simd::Scale Scaling::scale(Index group) const {
  if (ranges.empty()) {
    return {1, 0, -kLargestWhole, kLargestWhole};
  }
  if (gain(group) == 0) {
    return {0, 0, constants[group], constants[group]};
  }
  const Index field = group % static_cast<Index>(ranges.size());
  return {step * gain(group), centre(field), ranges[field].low, ranges[field].high};
}

void Scaling::write(Type type, Bytes &out) const {
  put_fixed(out, static_cast<std::uint32_t>(bits_as<std::uint64_t>(step) >> kStepShift));
  for (const Range &range : ranges) {
    put_value(out, type, range.low);
    put_value(out, type, range.high);
  }
  out.insert(out.end(), centres.begin(), centres.end());
  if (gains.empty()) {
    return;
  }
  BitWriter bits;
  Bytes values;
  AdaptiveGolomb code;
  GainPrediction prediction(static_cast<Index>(ranges.size()));
  for (Index group = 0; group < static_cast<Index>(gains.size()); ++group) {
    if (gains[group] > 0) {
      code.put(bits, 1 + zigzag(code_of(gains[group]) - prediction.expected(group)));
      prediction.note(group, code_of(gains[group]));
      continue;
    }
    code.put(bits, 0);
    bits.put(constants[group] != 0 ? 1 : 0, 1);
    if (constants[group] != 0) {
      put_value(values, type, constants[group]);
    }
  }
  bits.write(out);
  out.insert(out.end(), values.begin(), values.end());
}

Scaling Scaling::read(const Tile &tile, Type type, bool centred, bool has_gains, ByteReader &in) {
  Scaling scaling;
  scaling.step = bits_as<double>(std::uint64_t{in.fixed<std::uint32_t>()} << kStepShift);
  require(scaling.step > 0 && std::isfinite(scaling.step), "a step is out of range");
  for (Index field = 0; field < tile.fields; ++field) {
    const Range range{get_value(in, type), get_value(in, type)};
    require(range.low <= range.high && std::isfinite(range.peak()), "a range is not one");
    scaling.ranges.push_back(range);
  }
  if (centred) {
    const ByteSpan centres = in.bytes(tile.fields);
    scaling.centres.assign(centres.data, centres.data + centres.size);
  }
  if (!has_gains) {
    return scaling;
  }
  BitReader bits(in);
  AdaptiveGolomb code;
  GainPrediction prediction(tile.fields);
  for (Index group = 0; group < tile.groups(); ++group) {
    const Index change = code.get(bits);
    const Index own = change == 0 ? 0 : prediction.expected(group) + unzigzag(change - 1);
    if (change != 0) {
      require(own > 0 && own <= kLargestGain, "a gain is out of range");
      prediction.note(group, own);
    }
    scaling.gains.push_back(bits_as<double>(own << kGainShift));
    scaling.constants.push_back(change == 0 && bits.get(1) != 0 ? get_value(in, type) : 0);
    require(std::isfinite(scaling.constants.back()), "a constant is not finite");
  }
  bits.finish();
  return scaling;
}

} // namespace htcore::codec
