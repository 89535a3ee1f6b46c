#include "htcore/coding/prediction.hpp"

#include "htcore/support/pool.hpp"

#include <cmath>

namespace htcore::coding {
namespace {

template <class Run> void in_parts(Index size, int threads, const Run &run) {
  const int parts = threads_for(8.0 * static_cast<double>(size), threads);
  parallel_for(parts, parts, [&](Index part) {
    const Range mine = share_of(size, parts, part);
    run(mine.first, mine.first + mine.count);
  });
}

} // namespace

template <class T> Gains fit_gains(const T *values, const T *before, Index size, T step) {
  std::array<double, kGains> products{};
  std::array<double, kGains> squares{};
  for (Index at = 0; at < size; at += (size >> 20) | 1) {
    if (before[at] != 0) {
      const double was = before[at] / step;
      const int found = std::clamp(std::ilogb(was), 0, kGains - 1);
      // Large values would otherwise speak for their whole class, though their bits are few.
      const double weight = 1 / (std::abs(was) + 4);
      products[found] += weight * was * (values[at] / step);
      squares[found] += weight * was * was;
    }
  }
  Gains gains{};
  for (int found = 0; found < kGains; ++found) {
    const double gain = squares[found] > 0 ? products[found] / squares[found] / kGainUnit : 0;
    gains[found] = static_cast<std::int8_t>(std::abs(gain) < 127 ? std::round(gain) : 0);
  }
  return gains;
}

template <class T>
void add_prediction(T *values, const T *before, Index size, T step, Gains gains, T sign, int threads) {
  in_parts(size, threads, [=](Index first, Index end) {
    std::array<T, kGains> factors{};
    std::array<T, kGains> starts{};
    for (int found = 0; found < kGains; ++found) {
      factors[found] = sign * gains[found] * T{kGainUnit};
      starts[found] = step * static_cast<T>(1 << found);
    }
    for (Index at = first; at < end; ++at) {
      const T was = before[at];
      T factor = factors[0];
#pragma GCC unroll 8
      for (int found = 1; found < kGains; ++found) {
        factor = std::abs(was) >= starts[found] ? factors[found] : factor;
      }
      // A fading value would otherwise end among the subnormal numbers, which are slow.
      const T kept = std::abs(was) >= step * T{0.0625} ? was : 0;
      values[at] += factor * kept;
    }
  });
}

template <class T>
void next_prior(const T *levels, const float *prior, Index size, float rate, float *out, int threads) {
  in_parts(size, threads, [=](Index first, Index end) {
    for (Index at = first; at < end; ++at) {
      const float magnitude = 0.5F * static_cast<float>(std::abs(levels[at]));
      out[at] = prior == nullptr ? magnitude : (prior[at] * (1 - rate)) + (magnitude * rate);
    }
  });
}

template Gains fit_gains(const float *, const float *, Index, float);
template Gains fit_gains(const double *, const double *, Index, double);
template void add_prediction(float *, const float *, Index, float, Gains, float, int);
template void add_prediction(double *, const double *, Index, double, Gains, double, int);
template void next_prior(const float *, const float *, Index, float, float *, int);
template void next_prior(const double *, const float *, Index, float, float *, int);

} // namespace htcore::coding
