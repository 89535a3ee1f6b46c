// The trellis of `effort="small"`, row by row; simd/trellis.hpp has the method.
#pragma once

#include "htcore/codec/common.hpp"

namespace htcore::codec {

// A state is a word of 7 bits, whose bit `row mod 7` picks the odd quantiser. An odd index in that row flips this
// pattern, rotated by as much. So zeros change nothing, and the 8 words that occur differ in their lowest 3 bits.
constexpr unsigned kTrellisPattern = 0b1011100;

constexpr std::array<simd::TrellisRow, 7> trellis_rows() {
  std::array<unsigned, 7> words{};
  for (unsigned row = 0; row < 7; ++row) {
    words[row] = ((kTrellisPattern << row) | (kTrellisPattern >> (7 - row))) & 127U;
  }
  std::array<simd::TrellisRow, 7> rows{};
  for (unsigned row = 0; row < 7; ++row) {
    simd::TrellisRow &own = rows[row];
    own.change = static_cast<std::int32_t>(words[row] & 7U);
    for (const unsigned word : words) {
      own.odd_states |= static_cast<std::int32_t>(((word >> row) & 1U) << (word & 7U));
    }
    for (int state = 0, even = 0, odd = 2; state < simd::kTrellisStates; ++state) {
      if (state < (state ^ own.change)) {
        own.pairs[((own.odd_states >> state) & 1) != 0 ? odd++ : even++] = state;
      }
    }
  }
  return rows;
}

// The first row has the even quantiser and changes no state, so that its levels may be differenced.
inline simd::TrellisRow trellis_row(Index row) {
  static constexpr std::array<simd::TrellisRow, 7> kRows = trellis_rows();
  return row == 0 ? simd::TrellisRow{} : kRows[row % 7];
}

} // namespace htcore::codec
