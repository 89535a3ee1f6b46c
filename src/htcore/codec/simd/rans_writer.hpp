// Writes values to rANS, each with its own context or in groups that share one.
#pragma once

#include "htcore/codec/simd/rans.hpp"

namespace htcore::simd {
namespace {

struct Token {
  Words high; // the magnitude without its plain bits, from which an escape follows
  Words bits; // the writer ignores those above the width
  Ints symbol, width;
};

// Without a shift, both signs of a magnitude share a symbol, and 0 has one to itself. `unshifted` is 1 there.
HTCORE_INLINE Token token_of(Ints value, Ints shift, Words unshifted) {
  const Words plain = as<Words>(shift) + 1;
  const Words folded = (as<Words>(value) << 1) ^ as<Words>(value >> 31);
  const Words high = (folded >> plain) + (folded & unshifted);
  const Ints small = as<Ints>(lower(high, splat<std::uint32_t>(kEscapeBase)));
  const Ints symbol = translate(kSymbols, lower(small, (small >> 1) + 2));
  const Ints width =
      as<Ints>(plain) + translate(kExtraBits, symbol) + (lower(small - 1, Ints{}) & -as<Ints>(unshifted));
  // Each range of several magnitudes starts at 2, modulo its length.
  return {high, folded + (unshifted - (splat(2U) << plain)), symbol, width};
}

Index tokenise(const std::int32_t *values, const float *contexts, Index size, const Tokens &tokens) {
  Tokens to = tokens;
  for (Index at = 0; at < size; at += kWidth) {
    const Ints context = load_as<Ints>(contexts + at);
    const Ints inside = (context > 0) & first_lanes(size - at);
    const Class<Ints> found(context >> 22);
    const Token token = token_of(load(values + at) & inside, found.shift, as<Words>(found.shift == 0) & 1);
    store(to.bits + at, token.bits);
    const Ints key = as<Ints>(as<Words>(found.table) << 3) | token.symbol | (token.width << 8);
    store_halves(to.keys + at, inside != 0 ? key : splat(kSkippedKey));
    for (unsigned lanes = escaped_lanes(token.symbol); lanes != 0; lanes &= lanes - 1) {
      *to.escapes++ = token.high[__builtin_ctz(lanes)] - kEscapeBase;
    }
  }
  return to.escapes - tokens.escapes;
}

// Bits `from` to `from` + 15 of the plain ones.
HTCORE_INLINE void write_bits(Words *states, const Token *tokens, int from, std::uint8_t *&first) {
  HTCORE_UNROLL
  for (Index v = kVectors - 1; v >= 0; --v) {
    const auto width = as<Words>(lower(higher(tokens[v].width - from, Ints{}), splat(16)));
    states[v] = (spill(states[v], ~Words{} >> width, first) << width) | low_bits(tokens[v].bits >> from, width);
  }
}

// With the first 4 plain bits. `reciprocal` is that of the symbol's count.
HTCORE_INLINE Words with_symbol(Words state, const Token &token, Words slots, Floats reciprocal, std::uint8_t *&first) {
  const Words count = slots >> 16;
  const auto width = as<Words>(lower(token.width, splat(4)));
  const Words limit = (count << (32 - kRansBits - width)) - 1;
  const Words x = (spill(state, limit, first) << width) | low_bits(token.bits, width);
  // The quotient is below 2^20, so float32 has it to within a half, and the nearest integer is right or one too large.
  const Words quotient = as<Words>((to_float(x) * reciprocal) + 0x1p23F) & 0x7FFFFF;
  const Words rest = x - (quotient * count);
  const Words next = ((quotient << kRansBits) + (slots & 0xFFFF)) + rest;
  return as<Ints>(rest) < 0 ? next + (count - (1U << kRansBits)) : next;
}

template <bool Whole>
HTCORE_INLINE void write_keys(const RansWriter &writer, Words *states, const std::uint16_t *keys,
                              const std::uint32_t *bits, Index count, std::uint8_t *&first) {
  const auto inside = [&](Index v) { return Whole ? ~Ints{} : first_lanes(count - (v * kWidth)); };
  Token tokens[kVectors];
  Ints widest{};
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    tokens[v].bits = load(bits + (v * kWidth));
    tokens[v].width = as<Ints>(load_halves(keys + (v * kWidth)) >> 8) & inside(v);
    widest = higher(widest, tokens[v].width);
  }
  if (any_above(widest, splat(4))) {
    if (any_above(widest, splat(20))) {
      write_bits(states, tokens, 20, first);
    }
    write_bits(states, tokens, 4, first);
  }
  HTCORE_UNROLL
  for (Index v = kVectors - 1; v >= 0; --v) {
    const Words slots = inside(v) != 0 ? slots_of(writer, keys + (v * kWidth)) : splat(writer.slots[kSkippedKey]);
    states[v] = with_symbol(states[v], tokens[v], slots, 1.0F / cast<Floats>(as<Ints>(slots >> 16)), first);
  }
}

// rANS is last in, first out, so the last group goes first.
void write_tokens(RansWriter &writer, const Tokens &tokens, Index size) {
  Words states[kVectors];
  copy_states(writer.states, states);
  std::uint8_t *first = writer.first;
  const Tokens from = tokens;
  const Index lanes = writer.lanes;
  for (Index at = (size - 1) & -lanes; at >= 0; at -= lanes) {
    if (const Index count = least(lanes, size - at); count == kRansLanes) {
      write_keys<true>(writer, states, from.keys + at, from.bits + at, count, first);
    } else {
      write_keys<false>(writer, states, from.keys + at, from.bits + at, count, first);
    }
  }
  copy_states(states, writer.states);
  writer.first = first;
}

// A group's code is its class less 1; no group with a value that is not 0 has a lower class than 2.
void group_codes(const std::int32_t *values, Index rows, Index length, std::int32_t *codes) {
  Words sums[kWidth] = {};
  float counts[kWidth];
  store(counts, splat(1.0F));
  Index held = 0;
  const auto flush = [&] {
    sum_lanes<std::uint32_t, kWidth>(sums);
    const Floats context = (cast<Floats>(sums[0]) / load(counts)) + kContextFloor;
    store(codes, ((as<Ints>(context) >> 22) - (kFirstClass + 1)) & (sums[0] != 0));
    codes += kWidth;
    held = 0;
  };
  const auto add = [&](const std::int32_t *group, Index count) {
    Words sum{};
    HTCORE_UNROLL
    for (Index v = 0; v < kVectors; ++v) {
      const Ints own = load(group + (v * kWidth));
      const auto value = as<Words>(count == kRansLanes ? own : own & first_lanes(count - (v * kWidth)));
      sum += lower(lower(value, -value), splat(1U << 26U));
    }
    sums[held] = sum;
    counts[held] = static_cast<float>(count);
    if (++held == kWidth) {
      flush();
    }
  };
  for (Index row = 0; row < rows; ++row, values += length) {
    Index at = 0;
    for (; at + kRansLanes <= length; at += kRansLanes) {
      add(values + at, kRansLanes);
    }
    if (at < length) {
      add(values + at, length - at);
    }
  }
  flush();
}

void count_symbols(const Groups &groups, Index stride, std::int32_t *counts) {
  const Index in_row = (groups.length + kRansLanes - 1) / kRansLanes;
  for (Index number = 0; number < groups.rows * in_row; number += stride) {
    if (groups.codes[number] == 0) {
      continue;
    }
    const Class<int> found(groups.codes[number] + 1 + kFirstClass);
    const Index at = number % in_row * kRansLanes;
    const std::int32_t *values = groups.values + (number / in_row * groups.length) + at;
    Words seen{}; // four bits for each symbol
    HTCORE_UNROLL
    for (Index v = 0; v < kVectors; ++v) {
      const Token token = token_of(load(values + (v * kWidth)), splat(found.shift), splat(found.shift == 0 ? 1U : 0U));
      seen += as<Words>(first_lanes(groups.length - at - (v * kWidth)) & 1) << as<Words>(token.symbol << 2);
    }
    for (int odd = 0; odd < 2; ++odd) {
      const std::uint32_t bytes = sum_of_lanes((seen >> (4 * odd)) & 0x0F0F0F0F);
      for (int byte = 0; byte < 4; ++byte) {
        counts[(found.table * kRansSymbols) + (2 * byte) + odd] += static_cast<std::uint8_t>(bytes >> (8 * byte));
      }
    }
  }
}

template <bool Whole, bool Shifted>
HTCORE_INLINE void write_group(const RansWriter &writer, Words *states, const std::int32_t *values, Index count,
                               const Class<int> &found, std::uint8_t *&first, std::uint32_t *&escapes) {
  const auto inside = [&](Index v) { return Whole ? ~Ints{} : first_lanes(count - (v * kWidth)); };
  Token tokens[kVectors];
  Ints highest{};
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    tokens[v] =
        token_of(load(values + (v * kWidth)) & inside(v), splat(Shifted ? found.shift : 0), splat(Shifted ? 0U : 1U));
    tokens[v].width &= inside(v);
    highest = higher(highest, tokens[v].symbol);
  }
  if (escaped_lanes(highest) != 0) {
    HTCORE_UNROLL
    for (Index v = kVectors - 1; v >= 0; --v) {
      for (unsigned lanes = escaped_lanes(tokens[v].symbol); lanes != 0;) {
        const int lane = 31 - __builtin_clz(lanes);
        *--escapes = tokens[v].high[lane] - kEscapeBase;
        lanes ^= 1U << lane;
      }
    }
  }
  // A width is at most the shift plus 4. Writing no bits changes nothing, and is quicker than finding that out.
  if (Shifted) {
    if (found.shift > 16) {
      write_bits(states, tokens, 20, first);
    }
    write_bits(states, tokens, 4, first);
  }
  const Index key = Index{found.table} * kRansSymbols;
  HTCORE_UNROLL
  for (Index v = kVectors - 1; v >= 0; --v) {
    const Words slots = entries_of(writer.slots + key, tokens[v].symbol);
    const Floats reciprocal = entries_of(writer.reciprocals + key, tokens[v].symbol);
    states[v] = with_symbol(states[v], tokens[v], inside(v) != 0 ? slots : splat(writer.slots[kSkippedKey]),
                            inside(v) != 0 ? reciprocal : splat(writer.reciprocals[kSkippedKey]), first);
  }
}

std::uint32_t *write_groups(RansWriter &writer, const Groups &groups, std::uint32_t *escapes) {
  Words states[kVectors];
  copy_states(writer.states, states);
  std::uint8_t *first = writer.first;
  const Index length = groups.length;
  const std::int32_t *code = groups.codes + (groups.rows * ((length + kRansLanes - 1) / kRansLanes));
  for (Index row = groups.rows - 1; row >= 0; --row) {
    const std::int32_t *values = groups.values + (row * length);
    for (Index at = (length - 1) & -Index{kRansLanes}; at >= 0; at -= kRansLanes) {
      if (*--code == 0) {
        continue;
      }
      const Class<int> found(*code + 1 + kFirstClass);
      const Index count = length - at;
      if (count >= kRansLanes) {
        found.shift > 0 ? write_group<true, true>(writer, states, values + at, count, found, first, escapes)
                        : write_group<true, false>(writer, states, values + at, count, found, first, escapes);
      } else {
        found.shift > 0 ? write_group<false, true>(writer, states, values + at, count, found, first, escapes)
                        : write_group<false, false>(writer, states, values + at, count, found, first, escapes);
      }
    }
  }
  copy_states(states, writer.states);
  writer.first = first;
  return escapes;
}

} // namespace
} // namespace htcore::simd
