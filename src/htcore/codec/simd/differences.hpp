// Integer differences along an axis, and their sums.
#pragma once

#include "htcore/codec/simd/lanes.hpp"

namespace htcore::simd {
namespace {

// From the end, so that each value meets its neighbour unchanged, however near that is.
void difference(std::int32_t *values, Index outer, Index size, Index inner, Index first) {
  for (Index slab = 0; slab < outer; ++slab) {
    auto *line = reinterpret_cast<std::uint32_t *>(values) + (slab * size * inner);
    const Index start = first * inner;
    Index end = size * inner;
    if (end - start < kWidth) {
      for (; end > start; --end) {
        line[end - 1] -= line[end - 1 - inner];
      }
      continue;
    }
    const Words head = load(line + start) - load(line + start - inner);
    for (; end - kWidth > start; end -= kWidth) {
      store(line + end - kWidth, load(line + end - kWidth) - load(line + end - kWidth - inner));
    }
    store(line + start, head);
  }
}

template <std::size_t Count, std::size_t... Lane>
HTCORE_INLINE Words moved_up(Words x, std::index_sequence<Lane...> /*lanes*/) {
  return shuffle<(kWidth + Lane - Count)...>(Words{}, x);
}

template <std::size_t... Lane> HTCORE_INLINE Words last_lane(Words x, std::index_sequence<Lane...> /*lanes*/) {
  return shuffle<((Lane * 0) + kWidth - 1)...>(x, x);
}

template <std::size_t Count = 1> HTCORE_INLINE Words running_sum(Words x) {
#ifdef HTCORE_AVX2 // shifts within halves of the register are cheaper
  x += as<Words>(_mm256_slli_si256(as<__m256i>(x), 4));
  x += as<Words>(_mm256_slli_si256(as<__m256i>(x), 8));
  const __m256i ends = _mm256_shuffle_epi32(as<__m256i>(x), 0xFF);
  return x + as<Words>(_mm256_permute2x128_si256(ends, ends, 0x08));
#else
  if constexpr (Count < kWidth) {
    return running_sum<2 * Count>(x + moved_up<Count>(x, LaneNumbers<float>{}));
  } else {
    return x;
  }
#endif
}

void accumulate(std::int32_t *values, Index outer, Index size, Index inner, Index first) {
  for (Index slab = 0; slab < outer; ++slab) {
    auto *line = reinterpret_cast<std::uint32_t *>(values) + (((slab * size) + first) * inner);
    if (inner == 1) {
      Index at = 0;
      for (Words carry = splat(line[-1]); at + kWidth <= size - first; at += kWidth) {
        const Words sums = running_sum(load(line + at));
        store(line + at, sums + carry);
        carry += last_lane(sums, LaneNumbers<float>{});
      }
      for (; at < size - first; ++at) {
        line[at] += line[at - 1];
      }
      continue;
    }
    // Line by line, so that each load meets one earlier store, and not parts of two.
    for (Index index = first; index < size; ++index, line += inner) {
      Index at = 0;
      _Pragma("GCC unroll 2") for (; at + kWidth <= inner; at += kWidth) {
        store(line + at, load(line + at) + load(line + at - inner));
      }
      for (Index lane = 0; lane < inner % kWidth; ++lane) {
        line[at + lane] += line[at + lane - inner];
      }
    }
  }
}

void add(std::int32_t *values, Index size, std::int32_t constant) {
  auto *words = reinterpret_cast<std::uint32_t *>(values);
  for (Index at = 0; at < size; ++at) {
    words[at] += constant;
  }
}

void filter_row(const Taps &taps, Index size, bool adding, std::int32_t *values, float *floats) {
  constexpr Index kAtOnce = 2 * kParts;
  constexpr float kRounder = 0x1.8p23F;
  for (Index first = 0; first < size; first += kAtOnce * kWidth) {
    Floats sums[kAtOnce] = {};
    for (int tap = 0; tap < taps.count; ++tap) {
      HTCORE_UNROLL
      for (Index part = 0; part < kAtOnce; ++part) {
        sums[part] = fma(load(taps.rows[tap] + first + (part * kWidth)), splat(taps.weights[tap]), sums[part]);
      }
    }
    HTCORE_UNROLL
    for (Index part = 0; part < kAtOnce; ++part) {
      const Index at = first + (part * kWidth);
      const Ints inside = first_lanes(size - at);
      const Floats bounded = lower(higher(sums[part], splat(-0x1p22F)), splat(0x1p22F));
      const auto prediction = as<Words>(cast<Ints>((bounded + kRounder) - kRounder) & inside);
      const auto given = load_as<Words>(values + at);
      const Words result = adding ? given + prediction : given - prediction;
      store(values + at, result);
      store(floats + at, inside != 0 ? cast<Floats>(as<Ints>(adding ? result : given)) : load(floats + at));
    }
  }
}

// Near the entropy of a Laplacian level, in the mean.
HTCORE_INLINE Floats estimated_bits(Floats size) { return rough_log2((size * 9.0F) + 1.0F); }

float residual_bits(const std::int32_t *values, const Stencil &stencil, std::int32_t constant) {
  Words residuals[2 * kParts];
  for (Words &residual : residuals) {
    residual = splat<std::uint32_t>(constant);
  }
  for (int tap = 0; tap < stencil.taps; ++tap) {
    const Words weight = splat<std::uint32_t>(stencil.weights[tap]);
    HTCORE_UNROLL
    for (Index part = 0; part < 2 * kParts; ++part) {
      residuals[part] += load_as<Words>(values - stencil.offsets[tap] + (part * kWidth)) * weight;
    }
  }
  Sum<float> bits;
  HTCORE_UNROLL
  for (Index part = 0; part < 2 * kParts; ++part) {
    bits.parts[part % kParts] += estimated_bits(magnitude(as<Ints>(residuals[part])));
  }
  return bits.total();
}

} // namespace
} // namespace htcore::simd
