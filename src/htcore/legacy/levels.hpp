// The entropy decoder of record kinds 12 to 15: from bytes to levels, which are whole numbers held in T.
//
// This folder is frozen. It reads old files, as docs/format-coder.md and docs/format-coded.md specify them, and
// tests/golden holds it to their bits.
#pragma once

#include "htcore/legacy/context.hpp"

#include <string_view>

namespace htcore::legacy {

// Takes one string for each of the grid's chunks. Throws Damaged if they are not what an encoder could have written.
template <class T>
void decode(const std::vector<std::string_view> &chunks, const Model &model, bool trellis, T *levels, int threads);

} // namespace htcore::legacy
