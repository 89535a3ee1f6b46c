#include "htcore/codec/tucker.hpp"

#include <cmath>

namespace htcore::codec {
namespace {

constexpr Index kLeastLines = simd::kSpan;
// A subband of this many values is a row of its own.
constexpr Index kLongSubband = 64;

// The later axes can enlarge a value by the root of their frequencies' number, but seldom by more than a quarter of it.
constexpr float kFaint = 3;
constexpr float kLargestFaint = 0.4F;

Index longer_blocks(const Leaf &leaf) { return leaf.size - (leaf.blocks * (leaf.frequencies - 1)); }

// Flags the places whose index along an axis of this stride and size is at least `first`.
Bytes flags_from(Index length, Index stride, Index size, Index first) {
  Bytes flags(length);
  for (Index at = 0; at < length; at += stride * size) {
    std::fill_n(flags.begin() + at + (first * stride), (size - first) * stride, 1);
  }
  return flags;
}

void unite(Bytes &flags, const Bytes &more) {
  std::transform(more.begin(), more.end(), flags.begin(), flags.begin(), std::bit_or<>());
}

} // namespace

Tucker::Tucker(std::vector<Leaf> leaves)
    : leaves_(std::move(leaves)), last_(static_cast<Index>(leaves_.size()) - 1), leading_(last_), stages_(last_ + 1) {
  Index width = 1;
  for (Index axis = last_; axis >= 0; width *= leaves_[axis--].size) {
    stages_[axis].width = width;
    blocks_ *= axis < last_ ? leaves_[axis].blocks : 1;
  }
  for (lines_ = blocks_; lines_ < kLeastLines && leading_ > 0;) {
    lines_ *= leaves_[--leading_].frequencies;
  }
  Index subbands = leaves_[last_].frequencies;
  for (Index axis = leading_ - 1; axis >= 0; subbands *= leaves_[axis--].frequencies) {
    stages_[axis].subbands = subbands;
    stages_[axis].faint = std::min(kFaint / std::sqrt(static_cast<float>(subbands)), kLargestFaint);
    rows_.counts.insert(rows_.counts.begin(), leaves_[axis].frequencies);
  }

  rows_.length = leaves_[last_].frequencies * subband();
  if (subband() >= kLongSubband) {
    rows_.counts.push_back(leaves_[last_].frequencies);
    rows_.length = subband();
  }
  rows_.unit = subband();
  flag_short_blocks();

  for (Index axis = 0, frequencies = 1, blocks = 1; axis <= last_; blocks *= leaves_[axis++].blocks) {
    const Leaf &leaf = leaves_[axis];
    Stage &stage = stages_[axis];
    stage.frequencies = frequencies;
    stage.blocks = blocks;
    // An odd number of cache lines, so that a block's frequencies do not all fall into one set of the cache.
    const Index slab = blocks * leaf.blocks * stage.width;
    stage.pitch = axis < leading_ ? simd::kSpan * (ceil_div(slab, simd::kSpan) | 1) : slab;
    if (leaf.frequencies > 1) {
      stage.coefficients = Buffer<float>(frequencies * leaf.frequencies * stage.pitch);
    }
    frequencies *= axis < leading_ ? 1 : leaf.frequencies;
  }
  dequantised_ = Buffer<float>(leaves_[last_].frequencies * subband());
}

void Tucker::flag_short_blocks() {
  const Index length = rows_.length;
  for (Index axis = last_, block_stride = 1, frequency_stride = blocks_; axis >= 0; --axis) {
    const Leaf &leaf = leaves_[axis];
    if (longer_blocks(leaf) < leaf.blocks) {
      Bytes flags = flags_from(length, axis == last_ ? lines_ : block_stride, leaf.blocks, longer_blocks(leaf));
      if (axis < leading_ || (axis == last_ && static_cast<Index>(rows_.counts.size()) > leading_)) {
        stages_[axis].short_blocks = std::move(flags);
      } else {
        Bytes highest =
            flags_from(length, axis == last_ ? subband() : frequency_stride, leaf.frequencies, leaf.frequencies - 1);
        std::transform(flags.begin(), flags.end(), highest.begin(), highest.begin(), std::bit_and<>());
        always_skipped_.resize(length);
        unite(always_skipped_, highest);
      }
      rows_.skipped = [this](Index row) { return skipped(row); };
    }
    block_stride *= axis == last_ ? 1 : leaf.blocks;
    frequency_stride *= axis == last_ ? 1 : leaf.frequencies;
  }
}

const std::uint8_t *Tucker::skipped(Index row) {
  const Bytes *flags = &always_skipped_;
  for (auto place = static_cast<Index>(rows_.counts.size()) - 1; place >= 0; row /= rows_.counts[place--]) {
    const Bytes &more = stages_[place < leading_ ? place : last_].short_blocks;
    if (more.empty() || (row % rows_.counts[place]) + 1 < rows_.counts[place]) {
      continue;
    }
    if (flags->empty()) {
      flags = &more;
    } else {
      skipped_ = *flags;
      unite(skipped_, more);
      flags = &skipped_;
    }
  }
  return flags->empty() ? nullptr : flags->data();
}

simd::Strides Tucker::strides(Index axis) const {
  if (axis == last_) {
    return {subband(), lines_};
  }
  simd::Strides strides{blocks_, 1};
  for (Index later = axis + 1; later < last_; ++later) {
    strides.frequency *= leaves_[later].frequencies;
    strides.block *= leaves_[later].blocks;
  }
  strides.frequency = axis < leading_ ? stages_[axis].subbands * subband() : strides.frequency;
  return strides;
}

// An output of K terms is off by K + 1 roundings of their magnitudes' sum, the entries' own included. Magnitudes make a
// matrix at most the root of K longer. A rotation adds fewer than 5.
double Tucker::roundings() const {
  double sum = 0;
  for (const Leaf &leaf : leaves_) {
    const auto terms = static_cast<double>(leaf.frequencies);
    sum += terms > 1 ? ((terms + 2) * std::sqrt(terms)) + 5 : 0;
  }
  return sum;
}

double Tucker::forward(const float *values, float *coefficients) {
  return forward_from(0, values, coefficients, false);
}

void Tucker::forward_exactly(const float *values, float *coefficients) { forward_from(0, values, coefficients, true); }

// Each frequency of a leading axis goes through the later axes on its own, while it is in the cache.
double Tucker::forward_from(Index axis, const float *values, float *coefficients, bool exactly) {
  const simd::Codec &kernels = vectorised();
  const Leaf &leaf = leaves_[axis];
  const Stage &stage = stages_[axis];
  float *own = stage.coefficients.data();
  if (axis == last_) {
    kernels.transpose(values, leaf.size, lines_, leaf.size, own != nullptr ? own : coefficients, lines_);
    if (own != nullptr) {
      kernels.forward(leaf, own, lines_, coefficients, {subband(), lines_});
    }
    return 0;
  }
  if (own == nullptr) {
    return forward_from(axis + 1, values, coefficients, exactly);
  }
  const Index line = leaf.blocks * stage.width;
  for (Index frequency = 0; frequency < stage.frequencies; ++frequency) {
    for (Index block = 0; block < stage.blocks; ++block, values += leaf.size * stage.width) {
      kernels.forward(leaf, values, stage.width, own + (frequency * leaf.frequencies * stage.pitch) + (block * line),
                      {stage.pitch, stage.width});
    }
  }
  if (axis >= leading_) {
    return forward_from(axis + 1, own, coefficients, exactly);
  }
  double dropped = 0;
  const Index count = stage.subbands * subband();
  for (Index frequency = 0; frequency < leaf.frequencies; ++frequency, own += stage.pitch, coefficients += count) {
    if (const float squares = exactly ? -1 : kernels.squares_below(own, stage.blocks * line, stage.faint);
        squares >= 0) {
      std::fill_n(coefficients, count, 0.0F);
      dropped += squares;
    } else {
      dropped += forward_from(axis + 1, own, coefficients, exactly);
    }
  }
  return dropped;
}

// How many of these subbands there are, up to the last that is not all 0.
Index Tucker::used_subbands(const Levels &from, Index first, Index count) const {
  if (from.prediction != nullptr) {
    return count;
  }
  const Index in_row = rows_.length / subband();
  const Index first_row = first / in_row;
  for (Index row = (count / in_row) - 1; row >= 0; --row) {
    if (const Index extent = from.extents[first_row + row]; extent > 0) {
      return (row * in_row) + ceil_div(extent, subband());
    }
  }
  return 0;
}

void Tucker::inverse(const Levels &from, float *values) { inverse_from(0, from, 0, values); }

void Tucker::inverse_from(Index axis, const Levels &from, Index first, float *values) {
  const simd::Codec &kernels = vectorised();
  const Leaf &leaf = leaves_[axis];
  const Stage &stage = stages_[axis];
  float *own = stage.coefficients.data();
  if (axis == last_) {
    const Index used = used_subbands(from, first, leaf.frequencies);
    if (used == 0) {
      std::fill_n(values, lines_ * leaf.size, 0.0F);
      return;
    }
    kernels.dequantise(from.levels + (first * subband()), used * subband(), from.dequantiser, dequantised_.data());
    if (from.prediction != nullptr) {
      std::transform(dequantised_.data(), dequantised_.data() + (used * subband()),
                     from.prediction + (first * subband()), dequantised_.data(), std::plus<>());
    }
    if (own != nullptr) {
      kernels.inverse(leaf, dequantised_.data(), {subband(), lines_}, used, lines_, own);
    }
    kernels.transpose(own != nullptr ? own : dequantised_.data(), lines_, leaf.size, lines_, values, leaf.size);
    return;
  }
  if (own == nullptr) {
    inverse_from(axis + 1, from, first, values);
    return;
  }
  const Index line = leaf.blocks * stage.width;
  Index used = leaf.frequencies;
  if (axis < leading_) {
    used = ceil_div(used_subbands(from, first, leaf.frequencies * stage.subbands), stage.subbands);
  }
  for (Index frequency = 0; frequency < (axis < leading_ ? used : 1); ++frequency) {
    inverse_from(axis + 1, from, first + (frequency * stage.subbands), own + (frequency * stage.pitch));
  }
  for (Index frequency = 0; frequency < stage.frequencies; ++frequency) {
    for (Index block = 0; block < stage.blocks; ++block, values += leaf.size * stage.width) {
      kernels.inverse(leaf, own + (frequency * leaf.frequencies * stage.pitch) + (block * line),
                      {stage.pitch, stage.width}, used, stage.width, values);
    }
  }
}

// Each is predicted by the block before it along the last axis; the first of those, by the first of the line before.
void Tucker::difference_means(std::int32_t *levels) const {
  auto *means = reinterpret_cast<std::uint32_t *>(levels);
  for (Index at = subband() - lines_; at > 0; at -= lines_) {
    std::transform(means + at, means + at + blocks_, means + at - lines_, means + at, std::minus<>());
  }
  vectorised().difference(levels, 1, blocks_, 1, 1);
}

void Tucker::accumulate_means(std::int32_t *levels, Extents &extents) const {
  vectorised().accumulate(levels, 1, blocks_, 1, 1);
  auto *means = reinterpret_cast<std::uint32_t *>(levels);
  for (Index at = lines_; at < subband(); at += lines_) {
    std::transform(means + at, means + at + blocks_, means + at - lines_, means + at, std::plus<>());
  }
  extents[0] = std::max(extents[0], static_cast<std::int32_t>(subband()));
}

} // namespace htcore::codec
