#include "htcore/codec/mask.hpp"

#include "htcore/codec/predict.hpp"
#include "htcore/codec/tile_format.hpp"

#include <cmath>
#include <limits>

namespace htcore::codec {
namespace {

constexpr Index kMostKinds = 15;

void blur(float *values, const Shape &shape) {
  const auto last = static_cast<Index>(shape.size()) - 1;
  for (Index axis = 0; axis < last; ++axis) {
    vectorised().blur_axis(values, product(shape, 0, axis), shape[axis], product(shape, axis + 1, last + 1));
  }
  const Index lines = product(shape, 0, last);
  constexpr Index kTurned = 4 * simd::kSpan; // lines at a time, so that several vectors hide each other's latency
  const Buffer<float> turned(std::min(kTurned, lines) * shape[last]);
  for (Index line = 0; line < lines; line += kTurned) {
    const Index count = std::min(kTurned, lines - line);
    vectorised().transpose(values + (line * shape[last]), shape[last], count, shape[last], turned.data(), count);
    vectorised().blur_axis(turned.data(), 1, shape[last], count);
    vectorised().transpose(turned.data(), count, shape[last], count, values + (line * shape[last]), shape[last]);
  }
}

} // namespace

bool Mask::has_masked() const {
  return std::any_of(kinds_.begin(), kinds_.end(), [](const Kind &kind) { return kind.masked; });
}

void Mask::begin(Index size) {
  if (!numbers_) {
    numbers_ = Buffer<std::uint8_t>(size);
    std::fill_n(numbers_.data(), size, 0);
  }
}

void Mask::add_masked(const Array &mask) {
  const Index size = product(mask.shape);
  begin(size);
  std::uint8_t *numbers = numbers_.data();
  copy_values(mask, Array::dense(numbers, mask.type, mask.shape));
  std::transform(numbers, numbers + size, numbers, [](std::uint8_t flag) { return flag != 0 ? 1 : 0; });
  if (std::memchr(numbers, 1, size) != nullptr) {
    kinds_.push_back({true, std::numeric_limits<double>::quiet_NaN()});
  }
}

template <class T> void Mask::add_equal(const T *values, Index size, T value) {
  begin(size);
  std::uint8_t *__restrict numbers = numbers_.data();
  const auto number = static_cast<std::uint8_t>(kinds_.size() + 1);
  const auto add = [&](const auto &matches) {
    for (Index at = 0; at < size; ++at) {
      const std::uint8_t found = matches(values[at]) ? number : 0;
      numbers[at] = numbers[at] != 0 ? numbers[at] : found;
    }
  };
  if (std::isnan(value)) {
    add([](T other) { return std::isnan(other); });
  } else {
    add([&](T other) { return bits_as<BitsOf<T>>(other) == bits_as<BitsOf<T>>(value); });
  }
  if (std::memchr(numbers, number, size) != nullptr) {
    kinds_.push_back({false, value});
  }
}

Mask Mask::with_zeros(Buffer<std::uint8_t> flags, Index size) const {
  Mask mask;
  mask.kinds_ = kinds_;
  mask.kinds_.push_back({false, 0});
  if (!empty()) {
    const auto number = static_cast<std::uint8_t>(mask.kinds_.size());
    std::transform(numbers(), numbers() + size, flags.data(), flags.data(), [&](std::uint8_t own, std::uint8_t flag) {
      return static_cast<std::uint8_t>(own != 0 ? own : flag * number);
    });
  }
  mask.numbers_ = std::move(flags);
  return mask;
}

void Mask::note_missing(Type type, const std::int32_t *arranged, Index size) {
  if (!is_integer(type) || !has_masked()) {
    missing_ = Buffer<std::uint8_t>(size);
    std::copy_n(arranged, size, missing_.data());
  }
}

void Mask::write(Type type, Index size, const Arrangement &arrangement, Bytes &out) {
  put_number(out, kinds_.size());
  for (const Kind &kind : kinds_) {
    put_number(out, kind.masked ? 1 : 0);
    if (!kind.masked) {
      put_value(out, type, kind.value);
    }
  }
  Buffer<std::int32_t> numbers(size);
  std::copy_n(numbers_.data(), size, numbers.data());
  numbers = arrangement.arranged(std::move(numbers));
  note_missing(type, numbers.data(), arrangement.size());
  encode_predicted(numbers.data(), arrangement.shape(), choose_predictor(numbers.data(), arrangement.shape()), nullptr,
                   out);
}

Mask Mask::read(Type type, Index size, const Arrangement &arrangement, ByteReader &in) {
  Mask mask;
  mask.kinds_.resize(in.number(1, kMostKinds));
  for (Kind &kind : mask.kinds_) {
    kind.masked = in.number(0, 1) == 1;
    kind.value = kind.masked ? std::numeric_limits<double>::quiet_NaN() : get_value(in, type);
  }
  require(!is_integer(type) || !mask.has_masked() || mask.kinds_.size() == 1, "masked integers have other kinds");
  Buffer<std::int32_t> numbers = decode_predicted(arrangement.shape(), nullptr, in);
  std::uint32_t beyond = 0;
  std::for_each(numbers.data(), numbers.data() + arrangement.size(),
                [&, kinds = static_cast<std::uint32_t>(mask.kinds_.size())](std::uint32_t number) {
                  beyond |= number > kinds ? 1 : 0;
                });
  require(beyond == 0, "a missing value is of no known kind");
  mask.note_missing(type, numbers.data(), arrangement.size());
  numbers = arrangement.restored(std::move(numbers));
  mask.numbers_ = Buffer<std::uint8_t>(size);
  std::copy_n(numbers.data(), size, mask.numbers_.data());
  return mask;
}

template <class T> void Mask::restore(Type type, T *values, Index size) const {
  const std::uint8_t *__restrict numbers = numbers_.data();
  for (std::size_t kind = 0; kind < kinds_.size() && !(is_integer(type) && kinds_[kind].masked); ++kind) {
    const auto value = static_cast<T>(kinds_[kind].value);
    const auto number = static_cast<std::uint8_t>(kind + 1);
    for (Index at = 0; at < size; ++at) {
      values[at] = numbers[at] == number ? value : values[at];
    }
  }
}

Buffer<std::uint8_t> Mask::masked(Index size) const {
  Buffer<std::uint8_t> flags(size);
  std::transform(numbers(), numbers() + size, flags.data(),
                 [&](std::uint8_t number) { return number > 0 && kinds_[number - 1].masked ? 1 : 0; });
  return flags;
}

// The ratio of the blurred valid values to their blurred count. Far from any, that fades to 0.
void fill_smoothly(float *values, const std::uint8_t *missing, const Shape &shape) {
  const Index size = product(shape);
  const Buffer<float> sums(size);
  const Buffer<float> weights(size);
  vectorised().weigh_valid(values, missing, size, sums.data(), weights.data());
  blur(sums.data(), shape);
  blur(weights.data(), shape);
  vectorised().fill_with_means(sums.data(), weights.data(), missing, size, values);
}

template void Mask::add_equal(const float *, Index, float);
template void Mask::add_equal(const double *, Index, double);
template void Mask::restore(Type, float *, Index) const;
template void Mask::restore(Type, double *, Index) const;

} // namespace htcore::codec
