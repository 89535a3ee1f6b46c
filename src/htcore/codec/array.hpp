// Strided arrays of any type, and copies between them.
#pragma once

#include "htcore/codec/common.hpp"

#include <functional>

namespace htcore::codec {

// The numbers are the format's.
enum class Type : std::uint8_t { boolean, i8, u8, i16, u16, i32, u32, i64, u64, f16, f32, f64, c64, c128 };
constexpr int kTypes = 14;

constexpr Index size_of(Type type) {
  constexpr std::array<Index, kTypes> kSizes{1, 1, 1, 2, 2, 4, 4, 8, 8, 2, 4, 8, 8, 16};
  return kSizes[static_cast<int>(type)];
}

constexpr bool is_integer(Type type) { return type < Type::f16; }
constexpr bool is_complex(Type type) { return type > Type::f64; }
constexpr bool is_long_integer(Type type) { return type == Type::i64 || type == Type::u64; }

// Of a complex number's parts.
constexpr Type real_type(Type type) { return is_complex(type) ? static_cast<Type>(static_cast<int>(type) - 2) : type; }

// A tile is worked on in float32 if that holds every value of its type, and otherwise in float64.
constexpr bool needs_double(Type type) { return size_of(real_type(type)) > (is_integer(type) ? 2 : 4); }
template <class T> constexpr Type kTypeOf = std::is_same_v<T, float> ? Type::f32 : Type::f64;
// Integers are worked on as float64 up to this size.
constexpr double kLargestWhole = 0x1p50;

// Does not own its values. Strides are in bytes.
struct Array {
  char *data = nullptr;
  Type type = Type::f64;
  bool big_endian = false;
  Shape shape, strides;

  static Array dense(const void *values, Type type, const Shape &shape);
  // Complex numbers get a last axis for their two parts.
  [[nodiscard]] Array real() const;
};

// Between real types that are the same, or of which one is float32 or float64. Values must fit the target's range, and
// are rounded to nearest. Strides are in bytes.
using LineCopy = void (*)(const char *from, Index from_stride, char *to, Index to_stride, Index size);
LineCopy line_copy(const Array &from, const Array &to);

// `to` gives the shape. An axis that has `picks` takes those indices of `from`.
void copy_values(const Array &from, const Array &to, const std::vector<Shape> &picks = {});

// Calls visit(from, to, size) for lines that are contiguous in both. False, with no call, if the lines are not.
bool each_line(const Array &from, const Array &to, const std::function<void(const char *, char *, Index)> &visit);

// To the nearest values of `type`, in place.
template <class T> void round_to(Type type, T *values, Index size);

} // namespace htcore::codec
