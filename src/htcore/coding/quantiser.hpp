// Trellis-coded quantisation of a latent, and the way back.
#pragma once

#include "htcore/coding/grid.hpp"

namespace htcore::coding {

// Finds the levels with the least sum of squared error and a price for their bits. Returns that error, in steps.
// The trellis runs down each column of each chunk.
template <class T> double quantise(const T *values, T step, const Grid &grid, T *levels, int threads);

template <class T> void dequantise(const T *levels, Index size, T step, T *values, int threads);

// Cuts that give each of that many chunks about the same work.
template <class T> std::vector<Index> balanced_cuts(const T *values, T step, const Grid &whole, Index chunks);

} // namespace htcore::coding
