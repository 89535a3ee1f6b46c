// The Viterbi search of trellis-coded quantisation, in 16-bit integers with a column in each lane: about
// 12 instructions a value with AVX2. It lowers squared error plus a price for bits. Only the writer runs it.
#pragma once

#include "htcore/coding/simd/words.hpp"

namespace htcore::simd {
namespace {

using Shorts = VectorOf<std::int16_t, kBytes / 2>::type;
using Naturals = VectorOf<std::uint16_t, kBytes / 2>::type;

constexpr int kFraction = 6; // bits of sizes and of costs
constexpr std::int16_t kStep = 1 << kFraction;

template <class T> HTCORE_INLINE Vec<T> size_in_steps(Vec<T> value, T inverse_step) {
  return smaller(magnitude<T>(value) * inverse_step, splat(kWhole<T> - 8));
}

// The multiple of four whose loss leaves a size under 8, and not under 4 if it was not.
template <class T> HTCORE_INLINE Vec<T> base_of(Vec<T> size) {
  constexpr T kRounding = 6 * kWhole<T>; // where numbers are 4 apart
  return larger(((size - 6) + kRounding) - kRounding, Vec<T>{});
}

template <class T>
void enter(const T *values, Index size, T inverse_step, Surroundings around, std::int16_t *sizes,
           std::int16_t *prices) {
  using Floats = Like<T, float>;
  constexpr float kDead = 0.8F; // smaller values will mostly be zeros
  each_vector<T>(values, nullptr, size, [=](Index at, Vec<T> value) {
    const Vec<T> found = size_in_steps(value, inverse_step);
    const auto fixed = convert<Like<T, std::int32_t>>(((found - base_of<T>(found)) * kStep) + T{0.5});
    store(sizes + at, convert<Like<T, std::int16_t>>(fixed));
    const auto single = convert<Floats>(found);
    store(around.row + at, single < kDead ? Floats{} : single);
    return value;
  });
  // The coder will guess each magnitude from those around it. The less it expects, the more a level costs.
  constexpr float kRate = 0.3F;
  constexpr float kPrice = 0.15F * kStep * 0x1p-23F; // half the squared error that a bit is worth
  for (Index at = 0; at < size; at += kLanes<float>) {
    const float *const row = around.row + at;
    const Vec<float> mean = load(around.mean + at);
    const Vec<float> beside = (load(row - 1) + load(row + 1)) + (load(row - around.period) + load(row + around.period));
    const Vec<float> guess =
        (mean * 0.07F) + (beside * 0.045F) + (larger(load(row) - 2, Vec<float>{}) * 0.06F) + 0.007F;
    store(around.mean + at, (mean * (1 - kRate)) + ((beside + load(row) + 0x1p-20F) * kRate));
    // The difference of two floats' bits is nearly the logarithm of their ratio.
    const auto bits = convert<Vec<float>>(as<Mask<float>>(guess + 1) - as<Mask<float>>(guess));
    store(prices + at, convert<Like<float, std::int16_t>>(convert<Mask<float>>(bits * kPrice)));
  }
}

// The level nearest to `size` that is `residue` modulo 4. Zero stands in for -1, and is cheaper than 3.
HTCORE_INLINE Shorts nearest(Shorts size, Shorts residue) {
  const Shorts level = (((size + (2 * kStep)) - (residue << kFraction)) >> kFraction & ~3) + residue;
  return level & ~((residue == 3) & (size < (2 * kStep)));
}

HTCORE_INLINE void price_branches(Shorts size, Shorts price, Shorts *branches) {
  const Shorts surprise = (price * 5) >> 3;
  const Shorts leaving_zero = surprise + 6;
  // The odd quantiser's zero lies between two near levels, so it is the less likely zero.
  const Shorts odd_zero = larger(18 - surprise, Shorts{});
  HTCORE_UNROLL
  for (std::int16_t residue = 0; residue < 4; ++residue) {
    const Shorts level = nearest(size, Shorts{} + residue);
    Shorts error = size - (level << kFraction);
    if (residue == 1) {
      error += (level == 1) & static_cast<std::int16_t>(kOffsetOfOne * kStep);
    }
    Shorts rate = (price * level) + leaving_zero;
    if (residue == 0) {
      rate &= level > 0;
    } else if (residue == 3) {
      rate = level > 0 ? rate : odd_zero;
    }
    branches[residue] = as<Shorts>((as<Naturals>(error) * as<Naturals>(error)) >> kFraction) + rate;
  }
}

// Returns a bit for each state: whether its best path came by an odd index.
HTCORE_INLINE Shorts extend_paths(Shorts *costs, const Shorts *branches) {
  Shorts next[kStates];
  Shorts decisions{};
  HTCORE_UNROLL
  for (int state = kStates - 1; state >= 0; --state) {
    const int odd = state >> 2;
    const int first = (((state ^ (odd * 5)) << 1) | odd) & 7;
    const Shorts by_even = costs[first] + branches[odd != 0 ? 3 : 0];
    const Shorts by_odd = costs[first ^ 4] + branches[odd != 0 ? 1 : 2];
    decisions = (decisions + decisions) - (by_even > by_odd);
    next[state] = smaller(by_even, by_odd);
  }
  HTCORE_UNROLL
  for (int state = 0; state < kStates; ++state) {
    costs[state] = next[state];
  }
  return decisions;
}

// Returns the state in which each column's best path ends.
HTCORE_INLINE Shorts search_forwards(const Segment &segment, Index column) {
  constexpr std::int16_t kBarred = 4096;
  constexpr Index kSafeRows = 8; // costs cannot overflow in this many
  Shorts costs[kStates];
  HTCORE_UNROLL
  for (std::int16_t state = 0; state < kStates; ++state) {
    costs[state] = (load_as<Shorts>(segment.states + column) != state) & kBarred;
  }
  for (Index first = 0; first < segment.rows; first += kSafeRows) {
    const Index end = least(first + kSafeRows, segment.rows) * segment.pitch;
    for (Index at = (first * segment.pitch) + column; at < end; at += segment.pitch) {
      Shorts branches[4];
      price_branches(load_as<Shorts>(segment.sizes + at), load_as<Shorts>(segment.prices + at), branches);
      store(segment.prices + at, extend_paths(costs, branches));
    }
    HTCORE_UNROLL
    for (int state = kStates - 1; state >= 0; --state) {
      costs[state] -= costs[0];
    }
  }
  Shorts best{};
  HTCORE_UNROLL
  for (std::int16_t state = 1; state < kStates; ++state) {
    best = costs[state] < costs[0] ? Shorts{} + state : best;
    costs[0] = smaller(costs[state], costs[0]);
  }
  return best;
}

inline void search(const Segment &given) {
  const Segment segment = given; // a copy stays in registers
  for (Index column = 0; column < segment.columns; column += kBytes / 2) {
    const Shorts last = search_forwards(segment, column);
    store(segment.states + column, last);
    // The state's bits, each as a mask.
    Shorts low = (last & 1) != 0;
    Shorts middle = (last & 2) != 0;
    Shorts high = (last & 4) != 0;
    for (Index at = ((segment.rows - 1) * segment.pitch) + column; at >= 0; at -= segment.pitch) {
      auto decisions = load_as<Naturals>(segment.prices + at);
      decisions ^= (decisions ^ (decisions >> 4)) & as<Naturals>(high);
      decisions ^= (decisions ^ (decisions >> 2)) & as<Naturals>(middle);
      decisions ^= (decisions ^ (decisions >> 1)) & as<Naturals>(low);
      const Shorts parity = as<Shorts>(decisions << 15) >> 15;
      store(segment.sizes + at, nearest(load_as<Shorts>(segment.sizes + at), (high - (parity + parity)) & 3));
      const Shorts odd = high;
      high = middle ^ parity;
      middle = low ^ odd;
      low = odd;
    }
  }
}

template <class T> T leave(const T *values, Index size, T inverse_step, const std::int16_t *found, T *levels) {
  Vec<T> squares{};
  each_vector(values, levels, size, [=, &squares](Index at, Vec<T> value) {
    const auto rest = convert<Like<T, std::int32_t>>(load_as<Like<T, std::int16_t>>(found + at));
    const Vec<T> level = base_of<T>(size_in_steps(value, inverse_step)) + convert<Vec<T>>(rest);
    const Vec<T> error = (magnitude<T>(value) * inverse_step) - size_for<T>(level);
    squares += error * error;
    return with_sign<T>(level, value) + 0; // no negative zeros
  });
  sum_lanes<T, 1>(&squares);
  return squares[0];
}

} // namespace
} // namespace htcore::simd
