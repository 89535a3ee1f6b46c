#include "htcore/codec/leaf_search.hpp"

#include <map>
#include <numeric>

namespace htcore::codec {
namespace {

constexpr Index kCellDepth = 16;
constexpr Index kCellWidth = 256;
constexpr Index kMostLines = 2048;
// Shares of the bits. A leaf must save the first for each doubling of its blocks, since short ones tell the contexts
// more of where the detail lies. A smaller saving than the second may be chance.
constexpr double kLengthPenalty = 0.003;
constexpr double kLeastSaving = 0.004;
constexpr std::array<Index, 8> kLengths{4, 6, 8, 12, 16, 24, 32, 64};

std::vector<float> column_bits(const float *values, Index rows, Index columns) {
  std::vector<float> bits(columns + simd::kSlack);
  vectorised().column_bits(values, rows, columns, bits.data());
  bits.resize(columns);
  return bits;
}

} // namespace

double DrawnLines::bits(const Leaf &leaf) const {
  const Buffer<float> coefficients(leaf.frequencies * leaf.blocks * count);
  if (leaf.frequencies > 1) {
    vectorised().forward(leaf, values.data(), count, coefficients.data(), {leaf.blocks * count, count});
  }
  const std::vector<float> own =
      column_bits(leaf.frequencies > 1 ? coefficients.data() : values.data(), leaf.frequencies * leaf.blocks, count);
  return std::inner_product(own.begin(), own.end(), weights.begin(), 0.0);
}

// The last coefficients, which fill no slab of cells, are the highest frequencies and count least.
LeafSearch::LeafSearch(const Tucker &tucker, const float *coefficients)
    : tucker_(tucker), coefficients_(coefficients),
      depth_(tucker.size() >= 8 * kCellDepth * kCellWidth ? kCellDepth : 1),
      width_(depth_ > 1 ? kCellWidth : tucker.size()) {
  double total = 0;
  totals_.reserve(tucker.size() / depth_);
  for (Index first = 0; first + (depth_ * width_) <= tucker.size(); first += depth_ * width_) {
    for (const float bits : column_bits(coefficients + first, depth_, width_)) {
      totals_.push_back(total += bits);
    }
  }
}

// Of the coefficient that this running total of the bits falls on.
Index LeafSearch::place_at(double bits) const {
  const Index cell = std::upper_bound(totals_.begin(), totals_.end() - 1, bits) - totals_.begin();
  const Index first = (cell / width_ * depth_ * width_) + (cell % width_);
  std::array<float, kCellDepth + simd::kSlack> values{};
  std::array<float, kCellDepth + simd::kSlack> own{};
  for (Index row = 0; row < depth_; ++row) {
    values[row] = coefficients_[first + (row * width_)];
  }
  vectorised().column_bits(values.data(), 1, depth_, own.data());
  Index row = depth_ - 1;
  for (double left = totals_[cell] - bits; row > 0 && own[row] < left;) {
    left -= own[row--];
  }
  return first + (row * width_);
}

DrawnLines LeafSearch::lines(Index axis, Index values) const {
  const Leaf &leaf = tucker_.leaves()[axis];
  const simd::Strides strides = tucker_.strides(axis);
  const Index rows = leaf.frequencies * leaf.blocks;
  const Index count = round_up(std::clamp<Index>(std::min(values, tucker_.size()) / rows, 1, kMostLines), simd::kSpan);
  const Buffer<float> found(rows * count);
  Sampler sampler;
  const double bits_for_line = totals_.back() / static_cast<double>(count);
  for (Index line = 0; line < count; ++line) {
    const Index place =
        place_at((static_cast<double>(line) + (static_cast<double>(sampler.below(256)) / 256)) * bits_for_line);
    const float *first = coefficients_ + place - (place / strides.frequency % leaf.frequencies * strides.frequency) -
                         (place / strides.block % leaf.blocks * strides.block);
    float *to = found.data() + line;
    for (Index frequency = 0; frequency < leaf.frequencies; ++frequency) {
      for (Index block = 0; block < leaf.blocks; ++block, to += count) {
        *to = first[(frequency * strides.frequency) + (block * strides.block)];
      }
    }
  }
  DrawnLines drawn{leaf.size, count, std::vector<float>(leaf.size * count), column_bits(found.data(), rows, count)};
  for (float &weight : drawn.weights) {
    weight = static_cast<float>(bits_for_line / (weight + 1e-6));
  }
  if (leaf.frequencies > 1) {
    vectorised().inverse(leaf, found.data(), {leaf.blocks * count, count}, leaf.frequencies, count,
                         drawn.values.data());
  } else {
    std::copy_n(found.data(), leaf.size * count, drawn.values.data());
  }
  return drawn;
}

double LeafSearch::improve(const LeafChoices &choices, Index values, Shape &codes) const {
  double saved = 0;
  for (Index axis = 0; totals_.back() > 8 && axis < static_cast<Index>(codes.size()); ++axis) {
    const Index size = tucker_.leaves()[axis].size;
    if (size == 1) {
      continue;
    }
    const DrawnLines drawn = lines(axis, values);
    std::map<Index, double> costs;
    const auto cost = [&](Index code) {
      const auto [known, fresh] = costs.emplace(code, 0);
      if (fresh) {
        const Leaf leaf = leaf_of(code, size, choices.leaves);
        known->second = drawn.bits(leaf) * (1 + (kLengthPenalty * log2_of(static_cast<double>(leaf.frequencies))));
      }
      return known->second;
    };
    const double before = cost(codes[axis]);
    cost(0);
    if (choices.numbers[axis] >= 0) {
      cost((2 * choices.numbers[axis]) + 1);
    }
    // From the present length, both ways while that gains.
    const auto length_cost = [&](Index at) { return cost(2 * cosine_blocks(size, kLengths[at])); };
    const Index start = std::lower_bound(kLengths.begin(), kLengths.end() - 1,
                                         codes[axis] % 2 == 0 ? tucker_.leaves()[axis].frequencies - 1 : 16) -
                        kLengths.begin();
    for (const Index way : {1, -1}) {
      for (Index at = start; at + way >= 0 && at + way < static_cast<Index>(kLengths.size()) &&
                             length_cost(at + way) <= (1 + kLeastSaving) * length_cost(at);) {
        at += way;
      }
    }
    const auto best =
        std::min_element(costs.begin(), costs.end(), [](const auto &a, const auto &b) { return a.second < b.second; });
    if (best->second < (1 - kLeastSaving) * before) {
      codes[axis] = best->first;
      saved += 1 - (best->second / before);
    }
  }
  return saved;
}

} // namespace htcore::codec
