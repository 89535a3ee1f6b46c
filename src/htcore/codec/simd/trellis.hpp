// Trellis-coded quantisation, with a path down each column of the rows. It has about 1 dB less error than rounding,
// for the same bits.
//
// A column's state picks one of two quantisers: the even one has the even levels, and the odd one has 0 and the odd
// levels. What is coded is a level's index in its quantiser, and an odd index changes the state.
#pragma once

#include "htcore/codec/simd/quantiser.hpp"

namespace htcore::simd {
namespace {

// A vector of smaller coefficients, in quanta, becomes zeros without a search.
constexpr float kSearchedSize = 1;
constexpr std::int32_t kSearched = 1 << kTrellisStates; // marks the decisions of a vector that was searched

HTCORE_INLINE Ints is_odd(Ints states, const TrellisRow &row) { return -((splat(row.odd_states) >> states) & 1); }

// The odd quantiser's indices are larger, since its first level is nearer to 0.
void trellis_contexts(const float *given, const std::int32_t *states, const TrellisRow &row, Index size,
                      float *contexts) {
  for (Index at = 0; at < size; at += kWidth) {
    const Floats context = magnitude(load(given + at));
    const Floats more = lower((context - kContextFloor) + 0x1p-7F, splat(0.3125F));
    store(contexts + at, with_sign(context + where(is_odd(load(states + at), row), more), load(given + at)));
  }
}

void to_indices(const std::int32_t *levels, Index size, std::int32_t *indices) {
  for (Index at = 0; at < size; at += kWidth) {
    const Ints level = load(levels + at);
    store(indices + at, (level - (level > 0)) >> 1);
  }
}

void from_indices(const std::int32_t *indices, const TrellisRow &row, Index size, std::int32_t *states,
                  std::int32_t *levels) {
  for (Index at = 0; at < size; at += kWidth) {
    const Ints index = load(indices + at) & first_lanes(size - at);
    const Ints state = load(states + at);
    const Ints inwards = ((index > 0) - (index < 0)) & is_odd(state, row);
    store(levels + at, (as<Words>(index) << 1) + as<Words>(inwards));
    store(states + at, state ^ (-(index & 1) & row.change));
  }
}

// The level nearest to `size` that is `residue` modulo 4. For 3, the odd quantiser's 0 stands in for -1.
HTCORE_INLINE Ints nearest_level(Floats size, Ints residue) {
  const Ints level = (((cast<Ints>(size) + 2) - residue) & ~3) + residue;
  return level & ~((residue == 3) & (size < 2.0F));
}

// For each residue, the squared error in quanta plus the price of the bits, less that of the even quantiser's 0.
// `neighbours` is their mean size, from which the coder will expect this one's. The constants were fitted together.
HTCORE_INLINE void price_branches(Floats size, Floats neighbours, Floats *branches) {
  constexpr float kHalfPriceOfBit = 0.24F; // in squared quanta; an index spans two quanta
  constexpr float kBiasOfOne = 0.15F;
  const Floats expected = (neighbours * 0.25F) + (higher(size - 2.0F, Floats{}) * 0.06F) + 0.007F;
  // A Laplacian's bits for one more index: log2(1 + 1 / expected).
  const Floats slope = cast<Floats>(as<Ints>(expected + 1.0F) - as<Ints>(expected)) * (kHalfPriceOfBit * 0x1p-23F);
  const Floats leaving_zero = (slope * 0.375F) + 0.19F;
  const Floats odd_zero = higher(0.56F - (slope * 0.625F), Floats{});
  const Floats base = higher(size - 4.0F, Floats{}); // what all levels cost is left out, which keeps the sums precise
  HTCORE_UNROLL
  for (int residue = 0; residue < 4; ++residue) {
    const Ints level = nearest_level(size, splat(residue));
    const auto value = cast<Floats>(level);
    const Floats error = size - value - (residue == 1 ? where(level == 1, splat(kBiasOfOne)) : Floats{});
    // A place that the rows skip has the coefficient 0, and must keep it.
    const Floats nonzero = size > 0 ? (slope * (value - base)) + leaving_zero : splat(1e9F);
    const Floats zero = residue == 3 ? odd_zero : Floats{};
    branches[residue] = (error * error) + (level > 0 ? nonzero : zero);
  }
}

// One step of the Viterbi algorithm. States s and s ^ change have the same quantiser, and lead to each other.
float extend_paths(const float *coefficients, const Neighbours<float> &near, const TrellisRow &row, Index size,
                   float factor, float *costs, std::int32_t *decisions) {
  const float weight = factor / static_cast<float>(higher(near.count, 1));
  const float faint = 0.8F / factor; // a smaller neighbour will mostly become 0
  Sum<float> unsearched;
  for (Index first = 0; first < size; first += kSpan) {
    Floats sizes[kParts];
    Floats largest{};
    HTCORE_UNROLL
    for (Index part = 0; part < kParts; ++part) {
      const Index at = first + (part * kWidth);
      sizes[part] = where(first_lanes(size - at), magnitude(load(coefficients + at))) * factor;
      largest = higher(largest, sizes[part]);
      store(decisions + at, Ints{});
    }
    if (!any_above(largest, splat(kSearchedSize))) {
      HTCORE_UNROLL
      for (Index part = 0; part < kParts; ++part) {
        unsearched.parts[part] += sizes[part] * sizes[part];
      }
      continue;
    }
    for (Index part = 0; part < kParts; ++part) {
      const Index at = first + (part * kWidth);
      Floats neighbours{};
      for (int other = 0; other < near.count; ++other) {
        const Floats found = magnitude(load(near.rows[other] + at));
        neighbours += where(found >= faint, found);
      }
      Floats branches[4];
      price_branches(sizes[part], neighbours * weight, branches);
      Ints decided = splat(kSearched);
      HTCORE_UNROLL
      for (int pair = 0; pair < kTrellisStates / 2; ++pair) {
        // The first two pairs have the even quantiser.
        const Floats keep = branches[pair < 2 ? 0 : 3];
        const Floats change = branches[pair < 2 ? 2 : 1];
        const int a = row.pairs[pair];
        const int b = a ^ row.change;
        float *own = costs + (at * kTrellisStates);
        const Floats cost_a = load(own + (a * kWidth));
        const Floats cost_b = load(own + (b * kWidth));
        decided |= ((cost_b + change < cost_a + keep) & (1 << a)) | ((cost_a + change < cost_b + keep) & (1 << b));
        store(own + (a * kWidth), lower(cost_b + change, cost_a + keep));
        store(own + (b * kWidth), lower(cost_a + change, cost_b + keep));
      }
      store(decisions + at, decided);
    }
  }
  return unsearched.total();
}

void start_paths(Index size, float *costs) {
  for (Index at = 0; at < (size + kSpan - 1) / kSpan * kSpan; at += kWidth) {
    for (Index state = 0; state < kTrellisStates; ++state) {
      store(costs + (at * kTrellisStates) + (state * kWidth), splat(state == 0 ? 0.0F : 1e9F));
    }
  }
}

void best_states(const float *costs, Index size, std::int32_t *states) {
  for (Index at = 0; at < (size + kSpan - 1) / kSpan * kSpan; at += kWidth) {
    Floats best = load(costs + (at * kTrellisStates));
    Ints found{};
    for (std::int32_t state = 1; state < kTrellisStates; ++state) {
      const Floats cost = load(costs + (at * kTrellisStates) + (state * kWidth));
      found = cost < best ? splat(state) : found;
      best = lower(cost, best);
    }
    store(states + at, found);
  }
}

// Replaces a row's decisions by its levels, and moves the states back to before it.
void trace_paths(const float *coefficients, const TrellisRow &row, Index size, float factor, std::int32_t *states,
                 std::int32_t *levels, LevelSums &sums) {
  Sum<float> squares;
  Sum<float> counts[2];
  Sum<float> excess[2];
  for (Index first = 0; first < size; first += kSpan) {
    if (levels[first] == 0) {
      continue;
    }
    HTCORE_UNROLL
    for (Index part = 0; part < kParts; ++part) {
      const Index at = first + (part * kWidth);
      const Ints inside = first_lanes(size - at);
      const Ints decisions = load(levels + at);
      const Ints state = load(states + at);
      const Ints changed = -((decisions >> state) & 1) & inside;
      const Floats coefficient = where(inside, load(coefficients + at));
      const Floats own = magnitude(coefficient) * factor;
      const Ints level = nearest_level(own, (is_odd(state, row) & 3) ^ (changed & 2)) & inside;
      const Ints negative = as<Ints>(coefficient) >> 31;
      store(levels + at, inside != 0 ? (level ^ negative) - negative : decisions);
      store(states + at, state ^ (changed & row.change));
      const Floats error = own - cast<Floats>(level);
      squares.parts[part] += error * error;
      HTCORE_UNROLL
      for (int kind = 0; kind < 2; ++kind) {
        const Ints counted = kind == 0 ? level == 1 : level > 1;
        counts[kind].parts[part] += where(counted, splat(1.0F));
        excess[kind].parts[part] += where(counted, error);
      }
    }
  }
  sums.squared_error += squares.total();
  for (int kind = 0; kind < 2; ++kind) {
    sums.counts[kind] += counts[kind].total();
    sums.excess[kind] += excess[kind].total();
  }
}

} // namespace
} // namespace htcore::simd
