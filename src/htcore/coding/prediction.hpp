// Predicts a latent from the one before it. A value's gain depends on how many steps large it was.
#pragma once

#include "htcore/support/index.hpp"

#include <array>

namespace htcore::coding {

// Class c holds the values under 2^(c + 1) steps, and the last one all the rest.
constexpr int kGains = 6;
constexpr float kGainUnit = 1.0F / 64;
using Gains = std::array<std::int8_t, kGains>;

// The gains of least squared error. Only the writer runs this.
template <class T> Gains fit_gains(const T *values, const T *before, Index size, T step);

// values += sign * gain * before.
template <class T>
void add_prediction(T *values, const T *before, Index size, T step, Gains gains, T sign, int threads);

// The prior of the next latent's magnitudes: a running mean over the levels. `prior` may be null.
template <class T>
void next_prior(const T *levels, const float *prior, Index size, float rate, float *out, int threads);

} // namespace htcore::coding
