// Reads values from rANS, each with its own context or in groups that share one.
#pragma once

#include "htcore/codec/simd/rans.hpp"

namespace htcore::simd {
namespace {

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
    states[v] >>= width;
  }
  refill(states, next);
}

HTCORE_INLINE void read_escapes(RansReader &reader, const Symbols *symbols, Words *bits) {
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    Words more{};
    for (unsigned lanes = escaped_lanes(as<Ints>(unpaired(symbols[v / 2].symbol, v % 2))); lanes != 0;
         lanes &= lanes - 1) {
      more |= as<Words>(kLaneNumbers == __builtin_ctz(lanes)) & *reader.escape;
      reader.escape += reader.escape < reader.last_escape ? 1 : 0;
    }
    bits[v] += (more << 1) << unpaired(symbols[v / 2].shift, v % 2);
  }
}

// `shift` is that of all lanes, or -1 if they differ. It is known long before the widths, which spares a late branch.
HTCORE_INLINE void take_values(RansReader &reader, Words *states, const Symbols *symbols, int shift,
                               std::int32_t *values, const std::uint8_t *&next) {
  Words bits[kVectors];
  HTCORE_UNROLL
  for (Index v = 0; v < kVectors; ++v) {
    const Symbols &own = symbols[v / 2];
    const Words x = (unpaired(own.count, v % 2) * (states[v] >> kRansBits)) + unpaired(own.offset, v % 2);
    const Words width = unpaired(lower(own.width, Shorts{} + 4), v % 2);
    bits[v] = low_bits(x, width);
    states[v] = x >> width;
  }
  refill(states, next);
  Shorts widest{};
  Shorts highest{};
  HTCORE_UNROLL
  for (Index pair = 0; pair < kPairs; ++pair) {
    widest = higher(widest, symbols[pair].width);
    highest = higher(highest, symbols[pair].symbol);
  }
  if (shift < 0 ? any_above(widest, Shorts{} + 4) : shift > 0) {
    read_bits(states, symbols, 4, bits, next);
    if (shift < 0 ? any_above(widest, Shorts{} + 20) : shift > 16) {
      read_bits(states, symbols, 20, bits, next);
    }
  }
  if (any_above(highest, Shorts{} + (kEscape - 1))) {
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
  take_values(reader, states, symbols, -1, values, next);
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
  take_values(reader, states, symbols, found.shift, values, next);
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
