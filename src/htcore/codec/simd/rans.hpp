// rANS on 32 interleaved lanes; docs/format-chunk.md has it to the bit.
//
// A value is a symbol and plain bits. The symbol and up to 4 of the bits share one renormalisation, so that most
// values need no other.
#pragma once

#include "htcore/codec/simd/lanes.hpp"

namespace htcore::simd {
namespace {

constexpr Index kVectors = kRansLanes / kWidth;
constexpr std::int16_t kFirstClass = 243; // the exponent and first mantissa bit of kContextFloor
constexpr std::int16_t kLastClass = 65;
constexpr std::int16_t kEscape = kRansSymbols - 1;
constexpr std::uint8_t kEscapeBase = 18;
// For each symbol, its least magnitude, and the bits that tell its magnitudes apart.
constexpr std::uint8_t kBases[16] = {0, 1, 2, 3, 4, 6, 10, kEscapeBase};
constexpr std::uint8_t kExtraBits[16] = {0, 0, 0, 0, 1, 2, 3, 0};
// For each magnitude up to kEscapeBase, halved from 4 on.
constexpr std::uint8_t kSymbols[16] = {0, 1, 2, 3, 4, 5, 5, 6, 6, 6, 6, kEscape};

// Classes are half octaves of the context. From class 14 on, two tables take turns, and low bits are plain.
template <class V> struct Class {
  V table, shift;

  Class() = default;
  HTCORE_INLINE explicit Class(V top_bits) {
    const V number = lower(higher(top_bits - kFirstClass, V{} - 1), V{} + kLastClass);
    table = lower(number, (number & 1) + 14);
    shift = higher(number - 12, V{}) >> 1;
  }
};

HTCORE_INLINE Words low_bits(Words x, Words count) { return x & ~(~Words{} << count); }

// By whole vectors: a load cannot take its bytes from two stores that are still under way.
HTCORE_INLINE void copy_states(const void *from, void *to) {
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    store(static_cast<Words *>(to) + v, load_as<Words>(static_cast<const Words *>(from) + v));
  }
}

// Takes the values that are `inside`, and moves only `to.escapes` on.
HTCORE_INLINE void tokenise_vector(Ints value, Ints inside, const Class<Ints> &found, Tokens &to, Index at) {
  const Words plain = as<Words>(found.shift) + 1;
  // Without a shift, both signs of a magnitude share a symbol, and 0 has one to itself.
  const Words unshifted = as<Words>(found.shift == 0) & 1;
  const Words folded = ((as<Words>(value) << 1) ^ as<Words>(value >> 31)) & as<Words>(inside);
  const Words high = (folded >> plain) + (folded & unshifted);
  const Ints small = as<Ints>(lower(high, splat<std::uint32_t>(kEscapeBase)));
  const Ints symbol = translate(kSymbols, lower(small, (small >> 1) + 2));
  const Ints width = as<Ints>(plain) + translate(kExtraBits, symbol) + ((small | found.shift) == 0);
  // Each range of several magnitudes starts at 2, modulo its length. The writer ignores the bits above the width.
  store(to.bits + at, folded + (unshifted - (splat(2U) << plain)));
  const Ints key = as<Ints>(as<Words>(found.table) << 3) | symbol | (width << 8);
  store_halves(to.keys + at, inside != 0 ? key : splat(kSkippedKey));
  for (unsigned lanes = signs(small == kEscapeBase); lanes != 0; lanes &= lanes - 1) {
    *to.escapes++ = high[__builtin_ctz(lanes)] - kEscapeBase;
  }
}

Index tokenise(const std::int32_t *values, const float *contexts, Index size, const Tokens &tokens) {
  Tokens to = tokens;
  for (Index at = 0; at < size; at += kWidth) {
    const Ints context = load_as<Ints>(contexts + at);
    tokenise_vector(load(values + at), (context > 0) & first_lanes(size - at), Class<Ints>(context >> 22), to, at);
  }
  return to.escapes - tokens.escapes;
}

// A group's code is its class less 1; no group with a value that is not 0 has a lower class than 2.
template <bool Whole> HTCORE_INLINE std::int32_t tokenise_group(const std::int32_t *values, Index count, Tokens &to) {
  const auto inside = [&](Index v) { return Whole ? ~Ints{} : first_lanes(count - (v * kWidth)); };
  Words sum{};
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    const auto value = as<Words>(load(values + (v * kWidth)) & inside(v));
    sum += lower(lower(value, -value), splat(1U << 26U));
  }
  const std::uint32_t total = sum_of_lanes(sum);
  if (total == 0) {
    return 0;
  }
  const float context = (static_cast<float>(total) / static_cast<float>(Whole ? kRansLanes : count)) + kContextFloor;
  const std::int32_t top_bits = load_as<std::int32_t>(&context) >> 22;
  const Class<Ints> found(splat(top_bits));
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    tokenise_vector(load(values + (v * kWidth)), inside(v), found, to, v * kWidth);
  }
  to.keys += kRansLanes;
  to.bits += kRansLanes;
  return top_bits - kFirstClass - 1;
}

void tokenise_groups(const std::int32_t *values, Index rows, Index length, std::int32_t *codes, Tokens &tokens) {
  Tokens to = tokens;
  for (Index row = 0; row < rows; ++row, values += length) {
    Index at = 0;
    for (; at + kRansLanes <= length; at += kRansLanes) {
      *codes++ = tokenise_group<true>(values + at, kRansLanes, to);
    }
    if (at < length) {
      *codes++ = tokenise_group<false>(values + at, length - at, to);
    }
  }
  tokens = to;
}

// x / count and its remainder come from a float32 quotient, which is right or one too large.
HTCORE_INLINE Words with_symbol(Words x, Words slots) {
  const Words count = slots >> 16;
  const Floats whole = cast<Floats>(as<Ints>(x)) + where(as<Ints>(x) >> 31, splat(0x1p32F));
  const auto quotient = as<Words>(cast<Ints>((whole / cast<Floats>(as<Ints>(count))) + 0.5F));
  const Words rest = x - (quotient * count);
  const auto over = as<Words>(as<Ints>(rest) >> 31);
  return (quotient << kRansBits) + rest + (slots & 0xFFFF) + (over & (count - (1U << kRansBits)));
}

// Bits `from` to `from` + 15 of the plain ones.
HTCORE_INLINE void write_bits(Words *states, const std::uint32_t *bits, const Ints *widths, int from,
                              std::uint8_t *&first) {
  HTCORE_UNROLL
  for (Index v = kVectors - 1; v >= 0; --v) {
    const auto width = as<Words>(lower(higher(widths[v] - from, Ints{}), splat(16)));
    const Words x = spill(states[v], as<Ints>((states[v] >> 16) >> (16 - width)) > 0, first);
    states[v] = (x << width) | low_bits(load(bits + (v * kWidth)) >> from, width);
  }
}

template <bool Whole, bool Grouped>
HTCORE_INLINE void write_group(const RansWriter &writer, Words *states, const std::uint16_t *keys,
                               const std::uint32_t *bits, Index count, std::uint8_t *&first) {
  Ints widths[kVectors];
  Ints widest{};
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    widths[v] = as<Ints>(load_halves(keys + (v * kWidth)) >> 8);
    widths[v] &= Whole ? ~Ints{} : first_lanes(count - (v * kWidth));
    widest = higher(widest, widths[v]);
  }
  if (any(widest > 4)) {
    if (any(widest > 20)) {
      write_bits(states, bits, widths, 20, first);
    }
    write_bits(states, bits, widths, 4, first);
  }
  HTCORE_UNROLL
  for (Index v = kVectors - 1; v >= 0; --v) {
    const Words found = Grouped ? slots_in(writer, keys[0] & (kSkippedKey - kRansSymbols), keys + (v * kWidth))
                                : slots_of(writer, keys + (v * kWidth));
    const Ints inside = Whole ? ~Ints{} : first_lanes(count - (v * kWidth));
    const Words slots = inside != 0 ? found : splat(writer.slots[kSkippedKey]);
    const auto width = as<Words>(lower(widths[v], splat(4)));
    const Ints room = as<Ints>(slots >> 16) > as<Ints>(states[v] >> (32 - kRansBits - width));
    const Words x = spill(states[v], ~room, first);
    states[v] = with_symbol((x << width) | low_bits(load(bits + (v * kWidth)), width), slots);
  }
}

// rANS is last in, first out, so the last group goes first.
void write_tokens(RansWriter &writer, const Tokens &tokens, Index size) {
  Words states[kVectors];
  copy_states(writer.states, states);
  std::uint8_t *first = writer.first;
  const Tokens from = tokens;
  const Index lanes = writer.lanes;
  const bool grouped = writer.grouped;
  for (Index at = (size - 1) / lanes * lanes; at >= 0; at -= lanes) {
    const Index count = least(lanes, size - at);
    if (grouped) {
      write_group<true, true>(writer, states, from.keys + at, from.bits + at, count, first);
    } else if (count == kRansLanes) {
      write_group<true, false>(writer, states, from.keys + at, from.bits + at, count, first);
    } else {
      write_group<false, false>(writer, states, from.keys + at, from.bits + at, count, first);
    }
  }
  copy_states(states, writer.states);
  writer.first = first;
}

// Symbols are found in 16-bit lanes, for two vectors at once: the first in the even lanes, the second in the odd.
HTCORE_INLINE Halves paired(Words even, Words odd) { return joined(even, odd << 16); }

template <class V> HTCORE_INLINE Words unpaired(V pair, Index which) {
  return which == 0 ? as<Words>(pair) & 0xFFFF : as<Words>(pair) >> 16;
}

struct Symbols {
  Halves count, offset;
  Shorts symbol, shift, width;
};

// edges_of(symbol - 1, out) gives that symbol's edge in each lane's table.
template <class Edges> HTCORE_INLINE void find_symbols(const Words *states, const Edges &edges_of, Symbols *symbols) {
  // Modulo 2^16, the least difference is from the edge below the slot, and the greatest from the edge above it.
  Halves slots[kPairs];
  Halves below[kPairs];
  Halves above[kPairs];
  HTCORE_UNROLL
  for (Index pair = 0; pair < kPairs; ++pair) {
    below[pair] = slots[pair] = (paired(states[2 * pair], states[(2 * pair) + 1]) << 4) >> 1;
    above[pair] = slots[pair] | 0x8000;
  }
  HTCORE_UNROLL
  for (Index edge = 0; edge + 1 < kRansSymbols; ++edge) {
    Halves edges[kPairs];
    edges_of(edge, edges);
    HTCORE_UNROLL
    for (Index pair = 0; pair < kPairs; ++pair) {
      below[pair] = in_order(lower(below[pair], slots[pair] - edges[pair]));
      above[pair] = in_order(higher(above[pair], slots[pair] - edges[pair]));
    }
  }
  HTCORE_UNROLL
  for (Index pair = 0; pair < kPairs; ++pair) {
    Symbols &own = symbols[pair];
    own.count = ((below[pair] | 7) - above[pair]) >> 3;
    own.offset = below[pair] >> 3;
    own.symbol = as<Shorts>(above[pair] & 7);
    own.width = own.shift + translate(kExtraBits, own.symbol) + lower(own.symbol | own.shift, Shorts{} + 1);
  }
}

HTCORE_INLINE void read_bits(Words *states, const Symbols *symbols, std::int16_t from, Words *bits,
                             const std::uint8_t *&next) {
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    const Words width = unpaired(lower(higher(symbols[v / 2].width - from, Shorts{}), Shorts{} + 16), v % 2);
    bits[v] += low_bits(states[v], width) << from;
    states[v] = refill(states[v] >> width, next);
  }
}

HTCORE_INLINE void read_escapes(RansReader &reader, const Symbols *symbols, Words *bits) {
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    Words more{};
    for (unsigned lanes = signs(unpaired(symbols[v / 2].symbol, v % 2) == kEscape); lanes != 0; lanes &= lanes - 1) {
      more |= as<Words>(kLaneNumbers == __builtin_ctz(lanes)) & *reader.escape;
      reader.escape += reader.escape < reader.last_escape ? 1 : 0;
    }
    bits[v] += (more << 1) << unpaired(symbols[v / 2].shift, v % 2);
  }
}

HTCORE_INLINE void take_values(RansReader &reader, Words *states, const Symbols *symbols, std::int32_t *values,
                               const std::uint8_t *&next) {
  Words bits[kVectors];
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    const Symbols &own = symbols[v / 2];
    const Words x = (unpaired(own.count, v % 2) * (states[v] >> kRansBits)) + unpaired(own.offset, v % 2);
    const Words width = unpaired(lower(own.width, Shorts{} + 4), v % 2);
    bits[v] = low_bits(x, width);
    states[v] = refill(x >> width, next);
  }
  Shorts widest{};
  Shorts highest{};
  HTCORE_UNROLL
  for (Index pair = 0; pair < kPairs; ++pair) {
    widest = higher(widest, symbols[pair].width);
    highest = higher(highest, symbols[pair].symbol);
  }
  if (any(widest > 4)) {
    read_bits(states, symbols, 4, bits, next);
    if (any(widest > 20)) {
      read_bits(states, symbols, 20, bits, next);
    }
  }
  if (any(highest == kEscape)) {
    read_escapes(reader, symbols, bits);
  }
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    const Symbols &own = symbols[v / 2];
    const Shorts base = translate(kBases, own.symbol);
    const Shorts first = base + base + ((own.shift == 0) & (base > 0));
    const Words folded = bits[v] + (unpaired(first, v % 2) << unpaired(own.shift, v % 2));
    store(values + (v * kWidth), (folded >> 1) ^ -(folded & 1));
  }
}

template <bool Whole>
HTCORE_INLINE void read_group(RansReader &reader, Words *states, const float *contexts, Index count,
                              std::int32_t *values, const std::uint8_t *&next) {
  const auto context_bits = [&](Index v) {
    const auto bits = load_as<Words>(contexts + (v * kWidth));
    return Whole ? bits : bits & as<Words>(first_lanes(count - (v * kWidth)));
  };
  Symbols symbols[kPairs];
  Shorts tables[kPairs];
  HTCORE_UNROLL
  for (Index pair = 0; pair < kPairs; ++pair) {
    const Class<Shorts> found(as<Shorts>(joined(context_bits(2 * pair) >> 16, context_bits((2 * pair) + 1))) >> 6);
    tables[pair] = found.table;
    symbols[pair].shift = found.shift;
  }
  const Indices indices(tables);
  find_symbols(states, [&](Index edge, Halves *found) { indices.look_up(reader.edges[edge], found); }, symbols);
  take_values(reader, states, symbols, values, next);
}

void read_values(RansReader &reader, const float *contexts, Index size, std::int32_t *values) {
  Words states[kVectors];
  copy_states(reader.states, states);
  const std::uint8_t *next = reader.next;
  const std::uint8_t *beyond = reader.end + 1;
  const Index lanes = reader.lanes;
  for (Index at = 0; at < size; at += lanes) {
    const Index count = least(lanes, size - at);
    if (count == kRansLanes) {
      read_group<true>(reader, states, contexts + at, count, values + at, next);
    } else {
      read_group<false>(reader, states, contexts + at, count, values + at, next);
    }
    next = lower(next, beyond);
  }
  copy_states(states, reader.states);
  reader.next = next;
}

template <bool Whole>
HTCORE_INLINE void read_shared(RansReader &reader, Words *states, std::int32_t code, Index count, std::int32_t *values,
                               const std::uint8_t *&next) {
  if (code == 0) {
    HTCORE_UNROLL
    for (Index v = 0; v < kVectors; ++v) {
      store(values + (v * kWidth), Ints{});
    }
    return;
  }
  const Class<int> found(code + 1 + kFirstClass);
  Symbols symbols[kPairs];
  Halves inside[kPairs];
  HTCORE_UNROLL
  for (Index pair = 0; pair < kPairs; ++pair) {
    const Index left = count - (2 * pair * kWidth);
    inside[pair] = Whole ? ~Halves{} : joined(as<Words>(first_lanes(left)), as<Words>(first_lanes(left - kWidth)));
    symbols[pair].shift = as<Shorts>(inside[pair]) & static_cast<std::int16_t>(found.shift);
  }
  const auto edges_of = [&](Index edge, Halves *edges) {
    HTCORE_UNROLL
    for (Index pair = 0; pair < kPairs; ++pair) {
      edges[pair] = as<Halves>(splat(reader.twice[found.table][edge])) & inside[pair];
    }
  };
  find_symbols(states, edges_of, symbols);
  take_values(reader, states, symbols, values, next);
  next = lower(next, reader.end + 1);
}

void read_groups(RansReader &reader, const std::int32_t *codes, Index rows, Index length, std::int32_t *values) {
  Words states[kVectors];
  copy_states(reader.states, states);
  const std::uint8_t *next = reader.next;
  for (Index row = 0; row < rows; ++row, values += length) {
    Index at = 0;
    for (; at + kRansLanes <= length; at += kRansLanes) {
      read_shared<true>(reader, states, *codes++, kRansLanes, values + at, next);
    }
    if (at < length) {
      read_shared<false>(reader, states, *codes++, length - at, values + at, next);
    }
  }
  copy_states(states, reader.states);
  reader.next = next;
}

} // namespace
} // namespace htcore::simd
