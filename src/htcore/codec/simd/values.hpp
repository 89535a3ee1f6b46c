// Passes over a tile's values, in float32 or float64. Their arithmetic is in float64.
#pragma once

#include "htcore/codec/simd/companding.hpp"

namespace htcore::simd {
namespace {

using Doubles = Vec<double>;
constexpr Index kDoubles = kLanes<double>;

template <class T> HTCORE_INLINE Doubles load_doubles(const T *from) {
  if constexpr (sizeof(T) == sizeof(double)) {
    return load(from);
  } else {
#ifdef HTCORE_AVX2
    return _mm256_cvtps_pd(load_as<__m128>(from));
#elif defined(HTCORE_AVX512)
    return _mm512_maskz_cvtps_pd(0xFF, load_as<__m256>(from));
#else
    return cast<Doubles>(load_as<VectorOf<float, kDoubles>::type>(from));
#endif
  }
}

// Calls add(at, part, keep) for each vector of float64, where keep(x) clears the lanes past the end.
template <class Add> HTCORE_INLINE void sum_over(Index size, const Add &add) {
  Index first = 0;
  for (; first + kSpan <= size; first += kSpan) {
    HTCORE_UNROLL
    for (Index part = 0; part < kSpan / kDoubles; ++part) {
      add(first + (part * kDoubles), part, [](Doubles x) { return x; });
    }
  }
  static constexpr double kPlaces[kSpan] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  const auto left = static_cast<double>(size - first);
  HTCORE_UNROLL
  for (Index part = 0; part < kSpan / kDoubles; ++part) {
    add(first + (part * kDoubles), part,
        [&](Doubles x) { return load(kPlaces + (part * kDoubles)) < left ? x : Doubles{}; });
  }
}

template <class T> bool extremes(const T *values, Index size, T *pair) {
  T low = values[0];
  T high = low;
  T zero = 0; // x - x is NaN unless x is finite
  Index at = 0;
  if (size >= 2 * kLanes<T>) {
    Vec<T> lows = splat(low);
    Vec<T> highs = lows;
    Vec<T> zeros{};
    for (; at + (2 * kLanes<T>) <= size; at += 2 * kLanes<T>) {
      const Vec<T> a = load(values + at);
      const Vec<T> b = load(values + at + kLanes<T>);
      lows = lower(lows, lower(a, b));
      highs = higher(highs, higher(a, b));
      zeros += (a * 0) + (b * 0);
    }
    for (int lane = 0; lane < kLanes<T>; ++lane) {
      low = lower(low, lows[lane]);
      high = higher(high, highs[lane]);
      zero += zeros[lane];
    }
  }
  for (; at < size; ++at) {
    low = lower(low, values[at]);
    high = higher(high, values[at]);
    zero += values[at] * 0;
  }
  // Which sign of zero comes first depends on the vector's width.
  pair[0] = low + 0;
  pair[1] = high + 0;
  return zero == 0;
}

template <class T> Wholeness wholeness(const T *values, Index size) {
  std::uint64_t changed = 0;
  constexpr Index kAtOnce = 256;
  for (Index first = 0; first < size; first += kAtOnce) {
    for (Index at = first; at < least(first + kAtOnce, size); ++at) {
      const double value = values[at];
      const double rounded = (lower(higher(value, -0x1p50), 0x1p50) + kRounder) - kRounder;
      changed |= load_as<std::uint64_t>(&value) ^ load_as<std::uint64_t>(&rounded);
    }
    if (changed << 1U != 0) {
      return Wholeness::none;
    }
  }
  return changed == 0 ? Wholeness::all : Wholeness::with_negative_zeros;
}

template <class T> void moments(const T *values, Index size, double pivot, double factor, double *pair) {
  Sum<double> sum;
  Sum<double> squares;
  sum_over(size, [&](Index at, Index part, const auto &keep) {
    const Doubles x = keep((load_doubles(values + at) * factor) - (pivot * factor));
    sum.parts[part] += x;
    squares.parts[part] += x * x;
  });
  pair[0] = sum.total();
  pair[1] = squares.total();
}

template <class T> double squared_error(const T *given, const T *decoded, Index size, double factor) {
  Sum<double> squares;
  sum_over(size, [&](Index at, Index part, const auto &keep) {
    const Doubles error = keep((load_doubles(given + at) - load_doubles(decoded + at)) * factor);
    squares.parts[part] += error * error;
  });
  return squares.total();
}

template <class T>
void to_levels(const T *__restrict values, Index size, double factor, std::int32_t *__restrict levels) {
  for (Index at = 0; at < size; ++at) {
    const double rounded = (values[at] * factor) + kRounder;
    levels[at] = static_cast<std::int32_t>(load_as<std::uint64_t>(&rounded));
  }
}

template <class From, class T>
void restore(const From *__restrict from, Index size, const Scale &scale, T *__restrict values) {
  const double unit = scale.unit;
  const double centre = scale.centre;
  const auto low = static_cast<T>(scale.low);
  const auto high = static_cast<T>(scale.high);
  for (Index at = 0; at < size; ++at) {
    values[at] = lower(higher(static_cast<T>((from[at] * unit) + centre), low), high);
  }
}

template <class T>
void to_floats(const T *__restrict values, Index size, double centre, double factor, float *__restrict floats) {
  for (Index at = 0; at < size; ++at) {
    floats[at] = static_cast<float>((values[at] - centre) * factor);
  }
}

template <class T>
void find_sign_changes(const T *__restrict given, const T *__restrict decoded, Index size,
                       std::uint8_t *__restrict flags) {
  for (Index at = 0; at < size; ++at) {
    const T along = given[at] > 0 ? decoded[at] : -decoded[at];
    flags[at] = (given[at] == 0 ? -1 : along) < 0 ? 1 : 0;
  }
}

template <class T>
constexpr ValueKernels<T> kValueKernels{
    extremes<T>,  wholeness<T>,      moments<T>,  squared_error<T>, to_levels<T>,           restore<std::int32_t, T>,
    to_floats<T>, restore<float, T>, compress<T>, expand<T>,        is_pointwise_within<T>, find_sign_changes<T>};

} // namespace
} // namespace htcore::simd
