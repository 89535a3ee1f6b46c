#include "htcore/legacy/latent.hpp"

#include "htcore/legacy/grid.hpp"
#include "htcore/support/pool.hpp"

#include <cmath>

namespace htcore::legacy {
namespace {

template <class Run> void in_parts(Index size, int threads, const Run &run) {
  const int parts = threads_for(8.0 * static_cast<double>(size), threads);
  parallel_for(parts, parts, [&](Index part) {
    const Range mine = share_of(size, parts, part);
    run(mine.first, mine.first + mine.count);
  });
}

} // namespace

template <class T> void dequantise(const T *levels, Index size, T step, T *values, int threads) {
  in_parts(size, threads, [=](Index first, Index end) {
    level_kernels<T>().dequantise(levels + first, end - first, step, values + first);
  });
}

template <class T> void add_prediction(T *values, const T *before, Index size, T step, Gains gains, int threads) {
  in_parts(size, threads, [=](Index first, Index end) {
    // Choices between values in registers vectorise; a choice among an array's would not.
    const T unit = step;
    const T scale = kGainUnit;
    const T gain0 = scale * gains[0];
    const T gain1 = scale * gains[1];
    const T gain2 = scale * gains[2];
    const T gain3 = scale * gains[3];
    const T gain4 = scale * gains[4];
    const T gain5 = scale * gains[5];
    static_assert(kGains == 6);
    T *__restrict const out = values;
    const T *__restrict const earlier = before;
    for (Index at = first; at < end; ++at) {
      const T was = earlier[at];
      const T magnitude = std::abs(was);
      T factor = magnitude >= 2 * unit ? gain1 : gain0;
      factor = magnitude >= 4 * unit ? gain2 : factor;
      factor = magnitude >= 8 * unit ? gain3 : factor;
      factor = magnitude >= 16 * unit ? gain4 : factor;
      factor = magnitude >= 32 * unit ? gain5 : factor;
      // A fading value would otherwise end among the subnormal numbers, which are slow.
      const T kept = magnitude >= unit * T{0.0625} ? was : 0;
      out[at] += factor * kept;
    }
  });
}

template <class T>
void next_prior(const T *levels, const float *prior, Index size, float rate, float *out, int threads) {
  in_parts(size, threads, [=](Index first, Index end) {
    const T *__restrict const from = levels;
    float *__restrict const to = out;
    for (Index at = first; at < end; ++at) {
      to[at] = 0.5F * static_cast<float>(std::abs(from[at]));
    }
    const float *__restrict const earlier = prior;
    const float share = rate;
    for (Index at = earlier == nullptr ? end : first; at < end; ++at) {
      to[at] = (earlier[at] * (1 - share)) + (to[at] * share);
    }
  });
}

template void dequantise(const float *, Index, float, float *, int);
template void dequantise(const double *, Index, double, double *, int);
template void add_prediction(float *, const float *, Index, float, Gains, int);
template void add_prediction(double *, const double *, Index, double, Gains, int);
template void next_prior(const float *, const float *, Index, float, float *, int);
template void next_prior(const double *, const float *, Index, float, float *, int);

} // namespace htcore::legacy
