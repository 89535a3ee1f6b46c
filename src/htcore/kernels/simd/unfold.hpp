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

template <class From, class To> HTCORE_INLINE void convert_run(const char *from, char *to, Index length, Ahead &ahead) {
  constexpr Index kFrom = sizeof(From);
  constexpr Index kTo = sizeof(To);
  if constexpr (kIsFloat<From>) {
    constexpr int kStep = kBytes / (kFrom > kTo ? kFrom : kTo);
    const auto move = [&](Index at) {
      fetch(ahead, ahead.per_line * kStep * kFrom / kCacheLine);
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

template <class Source, class T> void gather(const Lines &given, T *rows, Index pitch, Ahead &shared) {
  const Lines lines = given;
  Ahead ahead = shared;
  for (Index line = 0; line < lines.count; ++line) {
    const char *from = lines.base + lines.offsets[line];
    char *to = reinterpret_cast<char *>(rows + (line * pitch));
    if (lines.stride == sizeof(Source)) {
      convert_run<Source, T>(from, to, lines.length, ahead);
    } else {
      convert_each<Source, T>(from, lines.stride, to, sizeof(T), lines.length);
    }
  }
  shared = ahead;
}

template <class Target, class T> void scatter(const Lines &given, const T *rows, Index pitch) {
  const Lines lines = given;
  for (Index line = 0; line < lines.count; ++line) {
    const char *from = reinterpret_cast<const char *>(rows + (line * pitch));
    char *to = lines.base + lines.offsets[line];
    if (lines.stride == sizeof(Target)) {
      Ahead none;
      convert_run<T, Target>(from, to, lines.length, none);
    } else {
      convert_each<T, Target>(from, sizeof(T), to, lines.stride, lines.length);
    }
  }
}

template <class To, int N, class V> HTCORE_INLINE auto converted(V values) {
  return __builtin_convertvector(values, typename VectorOf<To, N>::type);
}

// Lines of up to `Rows` values. Longer ones go by squares, the last of which overlaps the one before.
template <class Source, class T, int Rows = kLanes<T>>
void gather_columns(const Lines &given, T *panel, Index width, Ahead &shared) {
  constexpr int kSide = kLanes<T>;
  const Lines lines = given;
  if constexpr (Rows > 2) {
    if (lines.length <= Rows / 2) {
      gather_columns<Source, T, Rows / 2>(lines, panel, width, shared);
      return;
    }
  }
  constexpr int kLines = sizeof(Source) * kSide * Rows / kCacheLine; // in a square
  const Index rows = least(lines.length, Rows);
  Ahead ahead = shared;
  for (Index column = 0; column < lines.count; column += kSide) {
    for (Index next = 0; next < lines.length; next += Rows) {
      const Index row = least(next, lines.length - rows);
      const char *const base = lines.base + (row * Index{sizeof(Source)});
      for (int line = 0; line < kLines; ++line) {
        fetch(ahead, ahead.per_line);
      }
      Vec<T> square[kSide];
      HTCORE_UNROLL
      for (int at = 0; at < kSide; ++at) {
        using Loaded = typename VectorOf<Source, kSide>::type;
        square[at] = converted<T, kSide>(load_as<Loaded>(base + lines.offsets[column + at]));
      }
      transpose<T, kSide>(square);
      T *to = panel + (row * width) + column;
      HTCORE_UNROLL
      for (int at = 0; at < Rows; ++at, to += width) {
        if (at < Rows / 2 || at < rows) {
          store(to, square[at]);
        }
      }
    }
  }
  shared = ahead;
}

template <class Target, class T, int Rows = kLanes<T>>
void scatter_columns(const Lines &given, const T *panel, Index width) {
  constexpr int kSide = kLanes<T>;
  const Lines lines = given;
  if constexpr (Rows > 2) {
    if (lines.length <= Rows / 2) {
      scatter_columns<Target, T, Rows / 2>(lines, panel, width);
      return;
    }
  }
  const Index rows = least(lines.length, Rows);
  for (Index column = 0; column < lines.count; column += kSide) {
    for (Index next = 0; next < lines.length; next += Rows) {
      const Index row = least(next, lines.length - rows);
      Vec<T> vectors[Rows];
      HTCORE_UNROLL
      for (int at = 0; at < Rows; ++at) {
        vectors[at] = load(panel + ((row + least(at, rows - 1)) * width) + column);
      }
      transpose<T, Rows>(vectors);
      char *const base = lines.base + (row * Index{sizeof(Target)});
      HTCORE_UNROLL
      for (int at = 0; at < kSide; ++at) {
        const T *const piece = reinterpret_cast<const T *>(vectors + (at % Rows)) + (at / Rows * Rows);
        store(base + lines.offsets[column + at],
              converted<Target, Rows>(load_as<typename VectorOf<T, Rows>::type>(piece)));
      }
    }
  }
}

inline void fetch_rest(const Ahead &shared) {
  Ahead ahead = shared;
  while (fetch(ahead, kCacheLine)) {
  }
}

} // namespace
} // namespace htcore::simd
