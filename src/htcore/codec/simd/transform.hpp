// A leaf along an axis, on kSpan lines at once, and transposition.
#pragma once

#include "htcore/codec/simd/lanes.hpp"

namespace htcore::simd {
namespace {

// Outputs of a product that are summed together: enough vectors to hide the latency, or all that the registers hold.
constexpr Index kOutputs = kParts == 1 ? 8 : 4;

constexpr Index kWideOutputs = kParts == 1 ? 16 : (kRegisters - kParts - 2) / kParts;

// How many outputs are taken in wide steps: the most that leave whole narrow steps of an even total.
constexpr Index wide_outputs(Index outputs) {
  if constexpr (kWideOutputs == 6) {
    const Index even = outputs + (outputs % 2);
    const Index steps = even / 6;
    return 6 * ((even - (6 * steps)) % 4 == 0 || steps == 0 ? steps : steps - 1);
  } else {
    return kWideOutputs > kOutputs ? outputs / kWideOutputs * kWideOutputs : 0;
  }
}

struct Span {
  Floats parts[kParts];
};

struct BlockOf {
  Index start, size;
  int matrix;

  HTCORE_INLINE BlockOf(const LeafView &leaf, Index longer, Index block)
      : start((block * (leaf.frequencies - 1)) + least(block, longer)),
        size(leaf.frequencies - (block < longer ? 0 : 1)), matrix(block < longer ? 1 : 2) {
    matrix = block == 0 ? 0 : matrix;
    matrix = block == leaf.blocks - 1 ? 3 : matrix;
  }
};

// How many blocks have every frequency. They come first.
HTCORE_INLINE Index longer_blocks(const LeafView &leaf) { return leaf.size - (leaf.blocks * (leaf.frequencies - 1)); }

HTCORE_INLINE Span load_span(const float *from) {
  Span span;
  HTCORE_UNROLL
  for (Index part = 0; part < kParts; ++part) {
    span.parts[part] = load(from + (part * kWidth));
  }
  return span;
}

template <bool Whole> HTCORE_INLINE void store_span(float *to, const Span &span, Index width) {
  if constexpr (Whole) {
    HTCORE_UNROLL
    for (Index part = 0; part < kParts; ++part) {
      store(to + (part * kWidth), span.parts[part]);
    }
  } else {
    const Span copy = span;
    __builtin_memcpy(to, &copy, width * sizeof(float));
  }
}

// a * cosine + b * sine
HTCORE_INLINE Span rotated(const Span &a, const Span &b, float cosine, float sine) {
  Span span;
  HTCORE_UNROLL
  for (Index part = 0; part < kParts; ++part) {
    span.parts[part] = fma(b.parts[part], splat(sine), a.parts[part] * cosine);
  }
  return span;
}

// Gives put(j, the sum over i of matrix[i][j] * input i) for `Outputs` values of j, summed in the order of i.
// feed(take) calls take(input) for each input in turn.
template <Index Outputs, class Feed, class Put>
HTCORE_INLINE void multiply_some(const float *weights, Index pitch, const Feed &feed, Index first, Index end,
                                 const Put &put) {
  Span sums[Outputs] = {};
  feed([&](const Span &input) HTCORE_INLINED {
    HTCORE_UNROLL
    for (Index output = 0; output < Outputs; ++output) {
      HTCORE_UNROLL
      for (Index part = 0; part < kParts; ++part) {
        sums[output].parts[part] = fma(input.parts[part], splat(weights[output]), sums[output].parts[part]);
      }
    }
    weights += pitch;
  });
  HTCORE_UNROLL
  for (Index output = 0; output < Outputs; ++output) {
    if (first + output < end) {
      put(first + output, sums[output]);
    }
  }
}

// The same for all outputs. Where registers are left over, the first products hide the time of loading the inputs.
template <class Feed, class Put>
HTCORE_INLINE void multiply(const float *matrix, Index pitch, const Feed &feed, Index outputs, const Put &put) {
  if (kParts == 1 && outputs <= kOutputs) {
    multiply_some<kOutputs>(matrix, pitch, feed, 0, outputs, put);
    return;
  }
  if (kParts == 1 && outputs <= kWideOutputs) {
    multiply_some<kWideOutputs>(matrix, pitch, feed, 0, outputs, put);
    return;
  }
  Span inputs[kLongestLeaf];
  Span *end = inputs; // NOLINT(misc-const-correctness): the lambdas below write through it
  Index first = 0;
  if constexpr (kParts == 1) {
    const auto keeping = [&](const auto &take)
                             HTCORE_INLINED { feed([&](const Span &input) HTCORE_INLINED { take(*end++ = input); }); };
    multiply_some<kWideOutputs>(matrix, pitch, keeping, 0, outputs, put);
    first = kWideOutputs;
  } else {
    feed([&](const Span &input) HTCORE_INLINED { store_span<true>(reinterpret_cast<float *>(end++), input, 0); });
  }
  const auto kept = [&](const auto &take) HTCORE_INLINED {
    _Pragma("GCC unroll 2") for (const Span *input = inputs; input < end; ++input) { take(*input); }
  };
  for (const Index wide = wide_outputs(outputs); first < wide; first += kWideOutputs) {
    multiply_some<kWideOutputs>(matrix + first, pitch, kept, first, outputs, put);
  }
  for (; first < outputs; first += kOutputs) {
    multiply_some<kOutputs>(matrix + first, pitch, kept, first, outputs, put);
  }
}

template <bool Whole>
void forward_span(const LeafView &given, const float *values, Index width, float *coefficients, Strides strides) {
  const LeafView leaf = given;
  const Index longer = longer_blocks(leaf);
  for (Index block = 0; block < leaf.blocks; ++block) {
    const BlockOf own(leaf, longer, block);
    const Index left = block > 0 ? leaf.overlap : 0;
    const Index right = block + 1 < leaf.blocks ? leaf.overlap : 0;
    const auto fold = [&](const auto &take) HTCORE_INLINED {
      const float *line = values + (own.start * width);
      const float *mirror = line - width;
      for (Index at = 0; at < left; ++at, line += width, mirror -= width) {
        take(rotated(load_span(line), load_span(mirror), leaf.cosines[at], leaf.sines[at]));
      }
      for (Index at = left; at < own.size - right; ++at, line += width) {
        __builtin_prefetch(line + (2 * kSpan), 0, 2);
        take(load_span(line));
      }
      mirror = line + (((2 * right) - 1) * width);
      for (Index at = right - 1; at >= 0; --at, line += width, mirror -= width) {
        __builtin_prefetch(line + (2 * kSpan), 0, 2);
        __builtin_prefetch(mirror + (2 * kSpan), 0, 2);
        take(rotated(load_span(line), load_span(mirror), leaf.cosines[at], -leaf.sines[at]));
      }
    };
    float *to = coefficients + (block * strides.block);
    multiply(leaf.forward[own.matrix], leaf.pitch, fold, leaf.frequencies,
             [&](Index frequency, const Span &sum) HTCORE_INLINED {
               __builtin_prefetch(to + (frequency * strides.frequency) + (2 * kSpan), 1, 2);
               store_span<Whole>(to + (frequency * strides.frequency), sum, width);
             });
  }
}

// Feeds `multiply` with lines that lie `stride` apart.
HTCORE_INLINE auto each_line(const float *first, Index count, Index stride) {
  return [=](const auto &take) HTCORE_INLINED {
    const float *line = first;
    for (Index at = 0; at < count; ++at, line += stride) {
      __builtin_prefetch(line + (2 * kSpan), 0, 2);
      take(load_span(line));
    }
  };
}

template <bool Whole>
void inverse_span(const LeafView &given, const float *coefficients, Strides strides, Index used, Index width,
                  float *values) {
  const LeafView leaf = given;
  const Index longer = longer_blocks(leaf);
  Span outputs[2][kLongestLeaf];
  const auto put = [&](Index position, const Span &span) {
    __builtin_prefetch(values + (position * width) + (2 * kSpan), 1, 2);
    store_span<Whole>(values + (position * width), span, width);
  };
  const Span *end_before = nullptr;
  for (Index block = 0; block < leaf.blocks; ++block) {
    const BlockOf own(leaf, longer, block);
    const auto lines = each_line(coefficients + (block * strides.block), least(used, own.size), strides.frequency);
    Span *folded = outputs[block % 2];
    multiply(leaf.inverse[own.matrix], leaf.pitch, lines, own.size,
             [&](Index position, const Span &sum)
                 HTCORE_INLINED { store_span<true>(reinterpret_cast<float *>(folded + position), sum, 0); });
    const Index overlap = block > 0 ? leaf.overlap : 0;
    for (Index at = 0; at < overlap; ++at) {
      put(own.start - 1 - at, rotated(end_before[-1 - at], folded[at], leaf.cosines[at], leaf.sines[at]));
      put(own.start + at, rotated(folded[at], end_before[-1 - at], leaf.cosines[at], -leaf.sines[at]));
    }
    for (Index at = overlap; at < own.size - (block + 1 < leaf.blocks ? leaf.overlap : 0); ++at) {
      put(own.start + at, folded[at]);
    }
    end_before = folded + own.size;
  }
}

// The last span is moved back to end at the edge, and does some lines again.
void forward(const LeafView &leaf, const float *values, Index width, float *coefficients, Strides strides) {
  if (width < kSpan) {
    forward_span<false>(leaf, values, width, coefficients, strides);
    return;
  }
  for (Index next = 0; next < width; next += kSpan) {
    const Index at = least(next, width - kSpan);
    forward_span<true>(leaf, values + at, width, coefficients + at, strides);
  }
}

void inverse(const LeafView &leaf, const float *coefficients, Strides strides, Index used, Index width, float *values) {
  if (width < kSpan) {
    inverse_span<false>(leaf, coefficients, strides, used, width, values);
    return;
  }
  for (Index next = 0; next < width; next += kSpan) {
    const Index at = least(next, width - kSpan);
    inverse_span<true>(leaf, coefficients + at, strides, used, width, values + at);
  }
}

void combine(const float *matrix, Index pitch, Index count, Index outputs, const float *lines, Index width,
             float *out) {
  for (Index at = 0; at < width; at += kSpan) {
    multiply(matrix, pitch, each_line(lines + at, count, width), outputs,
             [&](Index output, const Span &sum) { store_span<true>(out + (output * width) + at, sum, 0); });
  }
}

// For fewer rows or columns than a vector has lanes, as with the colours of a picture. Whole vectors reach into the
// next short lines, so the last of those are moved one value at a time.
void transpose_narrow(const float *from, Index from_stride, Index rows, Index columns, float *to, Index to_stride) {
  Index first_row = 0;
  Index first_column = 0;
  Floats vectors[kWidth] = {};
  for (; columns > 1 && first_row + (2 * kWidth) <= rows; first_row += kWidth) {
    HTCORE_UNROLL
    for (Index line = 0; line < kWidth; ++line) {
      vectors[line] = load(from + ((first_row + line) * from_stride));
    }
    transpose<float, kWidth>(vectors);
    HTCORE_UNROLL
    for (Index line = 0; line < kWidth; ++line) {
      if (line < columns) {
        store(to + (line * to_stride) + first_row, vectors[line]);
      }
    }
  }
  for (; rows > 1 && to_stride == rows && first_column + (2 * kWidth) <= columns; first_column += kWidth) {
    HTCORE_UNROLL
    for (Index line = 0; line < kWidth; ++line) {
      vectors[line] = load(from + (least(line, rows - 1) * from_stride) + first_column);
    }
    transpose<float, kWidth>(vectors);
    HTCORE_UNROLL
    for (Index line = 0; line < kWidth; ++line) {
      store(to + ((first_column + line) * to_stride), vectors[line]);
    }
  }
  for (Index column = first_column; column < columns; ++column) {
    for (Index row = first_row; row < rows; ++row) {
      store(to + (column * to_stride) + row, load_as<std::uint32_t>(from + (row * from_stride) + column));
    }
  }
}

void transpose_words(const void *source, Index from_stride, Index rows, Index columns, void *target, Index to_stride) {
  const auto *from = static_cast<const float *>(source);
  auto *to = static_cast<float *>(target);
  if (rows < kWidth || columns < kWidth) {
    transpose_narrow(from, from_stride, rows, columns, to, to_stride);
    return;
  }
  const auto square = [&](Index row, Index column) {
    Floats vectors[kWidth];
    HTCORE_UNROLL
    for (Index line = 0; line < kWidth; ++line) {
      vectors[line] = load(from + ((row + line) * from_stride) + column);
    }
    transpose<float, kWidth>(vectors);
    HTCORE_UNROLL
    for (Index line = 0; line < kWidth; ++line) {
      store(to + ((column + line) * to_stride) + row, vectors[line]);
    }
  };
  // A cache line of each target row at a time.
  for (Index band = 0; band < rows; band += kSpan) {
    for (Index column = 0; column < columns; column += kWidth) {
      for (Index row = band; row < least(band + kSpan, rows); row += kWidth) {
        square(least(row, rows - kWidth), least(column, columns - kWidth));
      }
    }
  }
}

} // namespace
} // namespace htcore::simd
