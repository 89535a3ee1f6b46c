#include "htcore/codec/array.hpp"

#include <algorithm>
#include <cmath>

namespace htcore::codec {
namespace {

struct Half {
  std::uint16_t bits;
};

// These two keep the bits of a NaN, which the CPU's own conversions would make quiet.
float widened(Half half) {
  const std::uint32_t magnitude = (half.bits & 0x7FFFU) << 13U;
  const std::uint32_t sign = (half.bits & 0x8000U) << 16U;
  const auto finite = bits_as<std::uint32_t>(bits_as<float>(magnitude) * 0x1p112F);
  return bits_as<float>(sign | (magnitude >= 0x0F800000U ? magnitude | 0x7F800000U : finite));
}

Half narrowed(float value) {
  const std::uint32_t sign = (bits_as<std::uint32_t>(value) >> 16U) & 0x8000U;
  const std::uint32_t magnitude = bits_as<std::uint32_t>(value) & 0x7FFFFFFFU;
  std::uint32_t bits = 0x7C00U | (magnitude > 0x7F800000U ? (magnitude >> 13U) & 0x3FFU : 0);
  if (magnitude < 0x38800000U) { // subnormal: the sum's last bit is worth 2^-24
    bits = bits_as<std::uint32_t>(std::abs(value) + 0.5F) - bits_as<std::uint32_t>(0.5F);
  } else if (magnitude < 0x47800000U) {
    bits = (magnitude - 0x38000000U + 0xFFFU + ((magnitude >> 13U) & 1U)) >> 13U;
  }
  return {static_cast<std::uint16_t>(sign | bits)};
}

template <class To, class From> To converted(From value) {
  if constexpr (std::is_same_v<To, From>) {
    return value;
  } else if constexpr (std::is_same_v<From, Half>) {
    return static_cast<To>(widened(value));
  } else if constexpr (std::is_same_v<To, Half>) {
    return narrowed(static_cast<float>(value));
  } else if constexpr (std::is_integral_v<To>) {
    // The sum is rounded to a whole number, which its low bits then hold.
    return static_cast<To>(bits_as<std::uint64_t>(value + 0x1.8p52) - bits_as<std::uint64_t>(0x1.8p52));
  } else {
    return static_cast<To>(value);
  }
}

template <class T> T reversed(T value) {
  auto bytes = bits_as<std::array<char, sizeof(T)>>(value);
  std::reverse(bytes.begin(), bytes.end());
  return bits_as<T>(bytes);
}

template <class From, class To, bool SwapFrom, bool SwapTo>
void copy_line(const char *__restrict from, Index from_stride, char *__restrict to, Index to_stride, Index size) {
  const auto copy = [&](Index source, Index target) {
    From value;
    std::memcpy(&value, from + source, sizeof value);
    const To result = converted<To>(SwapFrom ? reversed(value) : value);
    const To stored = SwapTo ? reversed(result) : result;
    std::memcpy(to + target, &stored, sizeof stored);
  };
  if (SwapFrom || SwapTo || from_stride != sizeof(From) || to_stride != sizeof(To)) {
    for (Index at = 0; at < size; ++at) {
      copy(at * from_stride, at * to_stride);
    }
  } else if constexpr (std::is_same_v<From, To>) {
    std::memcpy(to, from, size * sizeof(To));
  } else {
    for (Index at = 0; at < size; ++at) {
      copy(at * Index{sizeof(From)}, at * Index{sizeof(To)});
    }
  }
}

template <class Visit> LineCopy with_type(Type type, const Visit &visit) {
  switch (type) {
  case Type::i8:
    return visit(std::int8_t{});
  case Type::i16:
    return visit(std::int16_t{});
  case Type::u16:
    return visit(std::uint16_t{});
  case Type::i32:
    return visit(std::int32_t{});
  case Type::u32:
    return visit(std::uint32_t{});
  case Type::i64:
    return visit(std::int64_t{});
  case Type::u64:
    return visit(std::uint64_t{});
  case Type::f16:
    return visit(Half{});
  case Type::f32:
    return visit(float{});
  case Type::f64:
    return visit(double{});
  default:
    return visit(std::uint8_t{});
  }
}

// One side of every copy is a tile's own buffer, which is never big-endian.
template <class From, class To> LineCopy with_orders(const Array &from, const Array &to) {
  if (from.big_endian) {
    return copy_line<From, To, true, false>;
  }
  return to.big_endian ? copy_line<From, To, false, true> : copy_line<From, To, false, false>;
}

struct Axis {
  Index size, from, to;
  const Index *picks;
};

// Short lines that lie far apart defeat the CPU's own prefetching.
void prefetch(const char *line, Index stride, Index size) {
  for (Index at = 0; stride > 0 && stride <= 8 && at < std::min(size * stride, 2 * kKiB); at += kCacheLine) {
    __builtin_prefetch(line + at);
  }
}

template <class Visit> void walk(const Axis *axis, const Axis &line, const char *from, char *to, const Visit &visit) {
  constexpr Index kLinesAhead = 3;
  if (axis == &line) {
    visit(from, to);
    return;
  }
  for (Index at = 0; at < axis->size; ++at) {
    const char *source = from + ((axis->picks != nullptr ? axis->picks[at] : at) * axis->from);
    if (axis + 1 != &line) {
      walk(axis + 1, line, source, to + (at * axis->to), visit);
      continue;
    }
    if (axis->picks == nullptr && at + kLinesAhead < axis->size) {
      const bool gathers = axis->from != line.size * line.from;
      prefetch(gathers ? source + (kLinesAhead * axis->from) : to + ((at + kLinesAhead) * axis->to),
               gathers ? line.from : line.to, line.size);
    }
    visit(source, to + (at * axis->to));
  }
}

// Without axes of size 1, and with those joined that are contiguous on both sides. The last has no picks.
std::vector<Axis> axes_of(const Array &from, const Array &to, const std::vector<Shape> &picks) {
  std::vector<Axis> axes;
  axes.reserve(to.shape.size() + 1);
  for (std::size_t at = 0; at < to.shape.size(); ++at) {
    const Axis axis{to.shape[at], from.strides[at], to.strides[at],
                    at < picks.size() && !picks[at].empty() ? picks[at].data() : nullptr};
    const bool joins = !axes.empty() && axes.back().picks == nullptr && axis.picks == nullptr &&
                       axes.back().from == axis.size * axis.from && axes.back().to == axis.size * axis.to;
    if (joins) {
      axes.back() = {axes.back().size * axis.size, axis.from, axis.to, nullptr};
    } else if (axis.size > 1 || axis.picks != nullptr) {
      axes.push_back(axis);
    }
  }
  if (axes.empty() || axes.back().picks != nullptr) {
    axes.push_back({1, 0, 0, nullptr});
  }
  return axes;
}

} // namespace

Array Array::dense(const void *values, Type type, const Shape &shape) {
  Array array{static_cast<char *>(const_cast<void *>(values)), type, false, shape, shape};
  for (Index axis = static_cast<Index>(shape.size()) - 1, stride = size_of(type); axis >= 0; stride *= shape[axis--]) {
    array.strides[axis] = stride;
  }
  return array;
}

Array Array::real() const {
  Array parts = *this;
  if (is_complex(type)) {
    parts.type = real_type(type);
    parts.shape.push_back(2);
    parts.strides.push_back(size_of(parts.type));
  }
  return parts;
}

LineCopy line_copy(const Array &from, const Array &to) {
  if (from.type == to.type) {
    return with_type(from.type, [&](auto same) { return with_orders<decltype(same), decltype(same)>(from, to); });
  }
  if (to.type == Type::f32) {
    return with_type(from.type, [&](auto source) { return with_orders<decltype(source), float>(from, to); });
  }
  if (to.type == Type::f64) {
    return with_type(from.type, [&](auto source) { return with_orders<decltype(source), double>(from, to); });
  }
  if (from.type == Type::f32) {
    return with_type(to.type, [&](auto target) { return with_orders<float, decltype(target)>(from, to); });
  }
  return with_type(to.type, [&](auto target) { return with_orders<double, decltype(target)>(from, to); });
}

void copy_values(const Array &from, const Array &to, const std::vector<Shape> &picks) {
  const std::vector<Axis> axes = axes_of(from, to, picks);
  const Axis &line = axes.back();
  const LineCopy copy = line_copy(from, to);
  walk(axes.data(), line, from.data, to.data,
       [&](const char *source, char *target) { copy(source, line.from, target, line.to, line.size); });
}

bool each_line(const Array &from, const Array &to, const std::function<void(const char *, char *, Index)> &visit) {
  const std::vector<Axis> axes = axes_of(from, to, {});
  const Axis &line = axes.back();
  const bool contiguous = line.from == size_of(from.type) && line.to == size_of(to.type);
  if (contiguous) {
    walk(axes.data(), line, from.data, to.data,
         [&](const char *source, char *target) { visit(source, target, line.size); });
  }
  return contiguous;
}

template <class T> void round_to(Type type, T *values, Index size) {
  if (type == Type::f16) {
    std::transform(values, values + size, values, [](T value) { return widened(narrowed(static_cast<float>(value))); });
  } else if (is_integer(type)) {
    std::transform(values, values + size, values,
                   [](T value) { return static_cast<T>((value + 0x1.8p52) - 0x1.8p52); });
  }
}

template void round_to(Type, float *, Index);
template void round_to(Type, double *, Index);

} // namespace htcore::codec
