// Whole numbers with no header of their own, for growing bases. docs/format-bases.md defines the bytes.
#include "htcore/bindings/arrays.hpp"
#include "htcore/codec/arrangement.hpp"
#include "htcore/codec/predict.hpp"

#include <cmath>

namespace htcore::bindings {
namespace {

using codec::Buffer;
using codec::Bytes;

enum Coding : std::uint8_t { kGolomb, kPredicted, kCodings };

constexpr Index kMostValues = Index{1} << 22;
// A predicted array has about 12 bytes of tables and states, so Golomb codes can win up to this many values.
constexpr Index kMostGolombValues = Index{1} << 12;
// Magnitudes have up to 52 bits. The highest 28 are entropy-coded, and any others are stored as they are.
constexpr int kMostBits = 52;
constexpr int kCodedBits = 28;

Shape checked_shape(const py::array &array) {
  if (array.size() == 0 || array.size() > kMostValues) {
    throw py::value_error("expected from 1 to 2**22 whole numbers");
  }
  return {array.shape(), array.shape() + array.ndim()};
}

int plain_bits(const double *values, Index size) {
  double peak = 0;
  for (Index at = 0; at < size; ++at) {
    if (!(std::abs(values[at]) < std::ldexp(1.0, kMostBits))) {
      throw std::invalid_argument("a whole number has more than 52 bits");
    }
    peak = std::max(peak, std::abs(values[at]));
  }
  return std::max(codec::bit_length(static_cast<std::uint64_t>(peak)) - kCodedBits, 0);
}

Bytes encoded(const double *values, const Shape &shape) {
  const Index size = product(shape);
  const int shift = plain_bits(values, size);
  Buffer<std::int32_t> high(size);
  codec::BitWriter low;
  for (Index at = 0; at < size; ++at) {
    const auto value = static_cast<std::int64_t>(values[at]);
    high[at] = static_cast<std::int32_t>(value >> shift);
    if (shift > 0) {
      low.put(value & ((std::int64_t{1} << shift) - 1), shift);
    }
  }

  Bytes golomb;
  if (size <= kMostGolombValues) {
    codec::put_number(golomb, (kCodings * shift) + kGolomb);
    codec::BitWriter bits;
    codec::AdaptiveGolomb code;
    std::for_each(high.data(), high.data() + size, [&](std::int32_t value) { code.put(bits, codec::zigzag(value)); });
    bits.write(golomb);
  }
  Bytes predicted;
  codec::put_number(predicted, (kCodings * shift) + kPredicted);
  const codec::Arrangement arrangement(shape);
  high = arrangement.arranged(std::move(high));
  const codec::Predictor predictor = codec::choose_predictor(high.data(), arrangement.shape());
  codec::encode_predicted(high.data(), arrangement.shape(), predictor, nullptr, predicted);

  Bytes out = std::move(!golomb.empty() && golomb.size() <= predicted.size() ? golomb : predicted);
  if (shift > 0) {
    low.write(out);
  }
  return out;
}

Buffer<std::int32_t> decoded_high(Index coding, const Shape &shape, codec::ByteReader &in) {
  if (coding == kPredicted) {
    const codec::Arrangement arrangement(shape);
    return arrangement.restored(codec::decode_predicted(arrangement.shape(), nullptr, in));
  }
  Buffer<std::int32_t> high(product(shape));
  codec::BitReader bits(in);
  codec::AdaptiveGolomb code;
  std::generate_n(high.data(), product(shape), [&] {
    const Index number = code.get(bits);
    codec::require(number <= UINT32_MAX, "a number is out of range");
    return static_cast<std::int32_t>(codec::unzigzag(number));
  });
  bits.finish();
  return high;
}

void decode(codec::ByteReader in, const Shape &shape, double *values) {
  const Index size = product(shape);
  const Index first = in.number(0, (kCodings * (kMostBits - kCodedBits + 1)) - 1);
  const auto shift = static_cast<int>(first / kCodings);
  const Buffer<std::int32_t> high = decoded_high(first % kCodings, shape, in);
  if (shift == 0) {
    std::copy_n(high.data(), size, values);
  } else {
    codec::BitReader low(in);
    for (Index at = 0; at < size; ++at) {
      values[at] = static_cast<double>((high[at] * (std::int64_t{1} << shift)) + low.small(shift));
    }
    low.finish();
  }
  in.finish();
}

py::bytes pack_integers(const Dense<double> &array) {
  const Shape shape = checked_shape(array);
  const Bytes bytes = [&, values = array.data()] {
    const Computing computing;
    return encoded(values, shape);
  }();
  return {reinterpret_cast<const char *>(bytes.data()), bytes.size()};
}

void unpack_integers(const py::bytes &packed, py::array_t<double, py::array::c_style> out) {
  const Shape shape = checked_shape(out);
  const std::string_view bytes = packed;
  double *values = out.mutable_data();
  const Computing computing;
  decode(codec::ByteReader({reinterpret_cast<const std::uint8_t *>(bytes.data()), static_cast<Index>(bytes.size())}),
         shape, values);
}

} // namespace

void bind_integers(py::module_ &module) {
  using namespace py::literals;
  module.def("pack_integers", &pack_integers, "array"_a);
  module.def("unpack_integers", &unpack_integers, "packed"_a, "out"_a.noconvert());
}

} // namespace htcore::bindings
