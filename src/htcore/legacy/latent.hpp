// From a block's levels to its latent, with what the record before it contributes.
#pragma once

#include "htcore/support/index.hpp"

#include <array>

namespace htcore::legacy {

template <class T> void dequantise(const T *levels, Index size, T step, T *values, int threads);

// Gain c applies to the earlier values under 2^(c + 1) steps, and the last gain to all the rest.
constexpr int kGains = 6;
constexpr float kGainUnit = 1.0F / 64;
using Gains = std::array<std::int8_t, kGains>;

// values += gain * before.
template <class T> void add_prediction(T *values, const T *before, Index size, T step, Gains gains, int threads);

// The prior of the next latent's magnitudes: a running mean over the levels. `prior` may be null.
template <class T>
void next_prior(const T *levels, const float *prior, Index size, float rate, float *out, int threads);

} // namespace htcore::legacy
