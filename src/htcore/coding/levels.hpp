// The entropy coder: levels, which are whole numbers held in T, to bytes and back.
#pragma once

#include "htcore/coding/context.hpp"

#include <string>
#include <string_view>

namespace htcore::coding {

// One string for each chunk. Levels must lie under 2^23 in float32 and 2^52 in float64, and with `trellis`
// they must be a path of it, as `quantise` gives them.
template <class T> std::vector<std::string> encode(const T *levels, const Model &model, bool trellis, int threads);

// Throws Damaged if the bytes are not such strings.
template <class T>
void decode(const std::vector<std::string_view> &chunks, const Model &model, bool trellis, T *levels, int threads);

} // namespace htcore::coding
