// Contexts: the expected magnitudes of a row, from the smoothed magnitudes of earlier rows.
#pragma once

#include "htcore/codec/simd/lanes.hpp"

namespace htcore::simd {
namespace {

// Calls `run` with a function that sums the rows at a place, in their order. Their number is then a constant.
template <int Count = 1, class Run> HTCORE_INLINE void with_sum(const Neighbours<float> &given, const Run &run) {
  if constexpr (Count < 4) {
    if (given.count > Count) {
      with_sum<Count + 1>(given, run);
      return;
    }
  }
  const float *rows[Count];
  HTCORE_UNROLL
  for (int row = 0; row < Count; ++row) {
    rows[row] = given.rows[row];
  }
  run([&](Index at) {
    Floats sum = load(rows[0] + at);
    HTCORE_UNROLL
    for (int row = 1; row < Count; ++row) {
      sum += load(rows[row] + at);
    }
    return sum;
  });
}

void contexts(const Neighbours<float> &rows, Index size, float middle, float side, float least, float *contexts) {
  with_sum(rows, [&](const auto &sum) {
    for (Index at = 0; side == 0 && at < size; at += kWidth) {
      store(contexts + at, (sum(at) * middle) + least);
    }
    for (Index at = 0; side != 0 && at < size; at += kWidth) {
      store(contexts + at, ((sum(at) * middle) + least) + ((sum(at - 1) + sum(at + 1)) * side));
    }
  });
}

void mark_skipped(const std::uint8_t *__restrict skipped, Index size, float *__restrict contexts) {
  for (Index at = 0; at < size; ++at) {
    contexts[at] = skipped[at] != 0 ? -contexts[at] : contexts[at];
  }
}

void row_sums(const Neighbours<float> &rows, const std::int32_t *values, Index size, float *sums) {
  Sum<float> expected;
  Sum<float> found;
  Sum<float> nonzero;
  with_sum(rows, [&](const auto &sum) {
    for (Index first = 0; first < size; first += kSpan) {
      HTCORE_UNROLL
      for (Index part = 0; part < kParts; ++part) {
        const Index at = first + (part * kWidth);
        const Ints inside = first_lanes(size - at);
        const Floats sizes = magnitude(load(values + at) & inside);
        expected.parts[part] += where(inside, sum(at));
        found.parts[part] += sizes;
        nonzero.parts[part] += lower(sizes, splat(1.0F));
      }
    }
  });
  sums[0] = expected.total();
  sums[1] = found.total();
  sums[2] = nonzero.total();
}

template <bool Skipping>
void blend_row(const float *contexts, const std::int32_t *values, Index size, float keep, float scale, float *blended) {
  for (Index at = 0; at < size; at += kWidth) {
    const Floats context = load(contexts + at);
    const Floats expected = lower(Skipping ? magnitude(context) : context, splat(0x1p32F)) - kContextFloor;
    // One value at a front says little of its neighbours, so it counts for a bounded multiple of its context.
    const Floats seen = lower(magnitude(load(values + at)) * scale, (expected * 16.0F) + 32.0F);
    const Floats mixed = (expected * keep) + (seen * (1 - keep));
    const Ints skipped = Skipping ? context < 0 : Ints{};
    store(blended + at, skipped != 0 ? expected : mixed);
  }
  store(blended + size, Floats{});
}

void blend(const float *contexts, const std::int32_t *values, Index size, float keep, float scale, bool skipping,
           float *blended) {
  if (skipping) {
    blend_row<true>(contexts, values, size, keep, scale, blended);
  } else {
    blend_row<false>(contexts, values, size, keep, scale, blended);
  }
}

Index extent(const std::int32_t *values, Index size) {
  for (; size >= kWidth; size -= kWidth) {
    if (const unsigned lanes = lanes_above(load_as<Words>(values + size - kWidth), Words{}); lanes != 0) {
      return size - kWidth + 32 - __builtin_clz(lanes);
    }
  }
  while (size > 0 && values[size - 1] == 0) {
    --size;
  }
  return size;
}

} // namespace
} // namespace htcore::simd
