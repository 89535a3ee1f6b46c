// Moving values between an array of any type and a panel.
#pragma once

#include "htcore/kernels/simd/vector.hpp"

namespace htcore::simd {
namespace {

struct Half {
  std::uint16_t bits;
};

template <class T, class Source> HTCORE_INLINE T convert(Source value) { return static_cast<T>(value); }

template <class T> HTCORE_INLINE T convert(Half value) {
  const std::uint32_t magnitude = (value.bits & 0x7FFFU) << 13U;
  const std::uint32_t sign = (value.bits & 0x8000U) << 16U;
  const std::uint32_t bits = sign | magnitude | (magnitude >= 0x0F800000U ? 0x7F800000U : 0U);
  return static_cast<T>(load_as<float>(&bits) * 0x1p112F); // moves the exponent's bias from 15 to 127
}

template <class From, class To>
HTCORE_INLINE void convert_each(const char *__restrict from, Index from_stride, char *__restrict to, Index to_stride,
                                Index length) {
  for (Index at = 0; at < length; ++at) {
    store(to + (at * to_stride), convert<To>(load_as<From>(from + (at * from_stride))));
  }
}

template <class Number> constexpr bool kIsFloat = false;
template <> constexpr bool kIsFloat<float> = true;
template <> constexpr bool kIsFloat<double> = true;

template <class From, class To> HTCORE_INLINE void convert_run(const char *from, char *to, Index length) {
  constexpr Index kFrom = sizeof(From);
  constexpr Index kTo = sizeof(To);
  if constexpr (kIsFloat<From>) {
    constexpr int kStep = kBytes / (kFrom > kTo ? kFrom : kTo);
    const auto move = [&](Index at) {
      const auto values = load_as<typename VectorOf<From, kStep>::type>(from + (at * kFrom));
      store(to + (at * kTo), __builtin_convertvector(values, typename VectorOf<To, kStep>::type));
    };
    if (length >= kStep) {
      for (Index at = 0; at < length - kStep; at += kStep) {
        move(at);
      }
      move(length - kStep); // overlaps the one before instead of leaving a tail
      return;
    }
  }
  convert_each<From, To>(from, kFrom, to, kTo, length);
}

template <class Source, class T> void gather(const Lines &given, T *rows, Index pitch) {
  const Lines lines = given;
  for (Index line = 0; line < lines.count; ++line) {
    const char *from = lines.base + lines.offsets[line];
    char *to = reinterpret_cast<char *>(rows + (line * pitch));
    if (lines.stride == sizeof(Source)) {
      convert_run<Source, T>(from, to, lines.length);
    } else {
      convert_each<Source, T>(from, lines.stride, to, sizeof(T), lines.length);
    }
  }
}

template <class Target, class T> void scatter(const Lines &given, const T *rows, Index pitch) {
  const Lines lines = given;
  for (Index line = 0; line < lines.count; ++line) {
    const char *from = reinterpret_cast<const char *>(rows + (line * pitch));
    char *to = lines.base + lines.offsets[line];
    if (lines.stride == sizeof(Target)) {
      convert_run<T, Target>(from, to, lines.length);
    } else {
      convert_each<T, Target>(from, sizeof(T), to, lines.stride, lines.length);
    }
  }
}

template <class T>
void columns_to_panel(const T *columns, Index pitch, Index rows, Index count, T *panel, Index width) {
  constexpr int kSide = kLanes<T>;
  for (Index column = 0; column < count; column += kSide) {
    for (Index row = 0; row < rows; row += kSide) {
      Vec<T> square[kSide];
      HTCORE_UNROLL
      for (int at = 0; at < kSide; ++at) {
        square[at] = load(columns + ((column + at) * pitch) + row);
      }
      transpose<T>(square);
      HTCORE_UNROLL
      for (int at = 0; at < kSide; ++at) {
        if (row + at < rows) {
          store(panel + ((row + at) * width) + column, square[at]);
        }
      }
    }
  }
}

template <class T>
void panel_to_columns(T *columns, Index pitch, Index rows, Index count, const T *panel, Index width) {
  constexpr int kSide = kLanes<T>;
  for (Index column = 0; column < count; column += kSide) {
    // The ragged square goes first: it spills into the next column, which the others then overwrite.
    for (Index row = (rows - 1) / kSide * kSide; row >= 0; row -= kSide) {
      Vec<T> square[kSide];
      HTCORE_UNROLL
      for (int at = 0; at < kSide; ++at) {
        square[at] = load(panel + (least(row + at, rows - 1) * width) + column);
      }
      transpose<T>(square);
      HTCORE_UNROLL
      for (int at = 0; at < kSide; ++at) {
        store(columns + ((column + at) * pitch) + row, square[at]);
      }
    }
  }
}

} // namespace
} // namespace htcore::simd
