#include "htcore/legacy/context.hpp"

#include <cstring>

namespace htcore::legacy {
namespace {

static_assert(kNeighbours == kGroup, "sums over the neighbours are group sums");

constexpr int kPrior = kNeighbours - 1;
// The axis along which each neighbour lies before the row. Its gain starts afresh with each step along that axis.
constexpr std::array<int, kNeighbours> kAxisOf{0, 0, 0, 1, 1, 1, 2, 2, 2, 0, 0, 0, 0, 1, 1, -1};
constexpr float kGainDecay = 0.875F;
constexpr float kGainDamping = 4;
constexpr float kLeastMeanRate = 0.1F;
constexpr float kFloor = 0x1p-40F;
constexpr InRowWeights kWeightsWithoutNeighbours{0.25F, 0.1875F, 0.125F, 0.4375F};

// Pads each end of a row with a copy of its `margin` outermost values.
void fill_margins(float *row, Index length, Index margin) {
  std::memcpy(row - margin, row, margin * sizeof(float));
  std::memcpy(row + length, row + length - margin, margin * sizeof(float));
}

} // namespace

Weights weights_of(const WeightCodes &codes) {
  Weights weights{};
  for (int at = 0; at < kWeights; ++at) {
    const float root = static_cast<float>(codes[at]) / kCodesPerUnit;
    weights[at] = root * root;
  }
  return weights;
}

Context::Context(const Model &model, const Chunk &chunk)
    : model_(model), chunk_(chunk), kernels_(*kernel_table().legacy), pitch_(round_up(chunk.length, kGroup)),
      period_(std::min(model.grid.period(kOuter), chunk.length)),
      strides_{chunk.shape[1] * chunk.shape[2], chunk.shape[2], 1}, taps_((3 * (pitch_ + kGroup)) + (2 * period_)) {
  Index distance = 1; // how many rows back a neighbour may lie
  for (int axis = 0; axis < kOuter; ++axis) {
    const Index period = model.grid.period(axis);
    distance =
        std::max(distance, chunk.shape[axis] > 1 ? (period < chunk.shape[axis] ? period : 1) * strides_[axis] : 1);
  }
  zeros_ = ring_ = distance + 1;
  // Weights are small whole numbers over 1024, so their sums are exact in any order.
  for (int term = 0; term < kWeights; ++term) {
    const bool outer = term < kTaps * kNeighbours;
    (outer ? weight_sums_[term % kNeighbours] : in_row_total_) += model.weights[term];
    total_ += model.weights[term];
    if (outer && model.weights[term] > 0) {
      weighted_[term / kNeighbours].push_back(term % kNeighbours);
    }
  }
  for (int axis = 0; axis < kOuter; ++axis) {
    keeps_mean_[axis] = chunk.shape[axis] > 1 && weight_sums_[(3 * axis) + 2] > 0;
    first_means_[axis] = zeros_;
    zeros_ += keeps_mean_[axis] ? strides_[axis] : 0;
  }
  rows_ = Workspace<float>((zeros_ + 2) * pitch_);
  sums_ = Workspace<float>(zeros_ + 2);
  std::fill(row(ring_), row(zeros_ + 2), 0.0F);
  std::fill(sums_.data() + ring_, sums_.data() + zeros_ + 2, 0.0F);
  std::fill_n(taps_.data(), (3 * (pitch_ + kGroup)) + (2 * period_), 0.0F);
}

Index Context::mean_number(int axis) const {
  return first_means_[axis] + (axis == 0 ? (place_[1] * strides_[1]) + place_[2] : 0) + (axis == 1 ? place_[2] : 0);
}

float Context::sum_of(const float *values) const {
  std::array<float, kGroup> sums{};
  for (Index first = 0; first < pitch_; first += kGroup) {
    for (Index lane = 0; lane < kGroup; ++lane) {
      sums[lane] += values[first + lane];
    }
  }
  return group_sum(sums.data());
}

void Context::find_neighbours(Index offset) {
  const auto back = [&](Index rows) { return slot_ - rows + (slot_ < rows ? ring_ : 0); };
  int pair = 3 * kOuter;
#pragma GCC unroll 3
  for (int axis = 0; axis < kOuter; ++axis) {
    const bool any = place_[axis] > 0;
    const Index period = model_.grid.period(axis);
    Index *const own = neighbours_.data() + (Index{3} * axis);
    own[0] = any ? back(strides_[axis]) : zeros_;
    own[1] = place_[axis] >= period ? back(period * strides_[axis]) : own[0];
    own[2] = any && keeps_mean_[axis] ? mean_number(axis) : zeros_;
    for (int other = axis + 1; other < kOuter; ++other) {
      const auto ahead = [&](Index distance) {
        const bool exists = any && place_[other] + distance < chunk_.shape[other];
        return exists ? back(strides_[axis] - (distance * strides_[other])) : own[0];
      };
      neighbours_[pair++] = ahead(1);
      neighbours_[pair++] = ahead(model_.grid.period(other));
    }
  }
  neighbours_[kPrior] = zeros_;
  if (model_.prior != nullptr) {
    std::memcpy(row(zeros_ + 1), model_.prior + offset, chunk_.length * sizeof(float));
    sums_[++neighbours_[kPrior]] = sum_of(row(zeros_ + 1));
  }
}

void Context::begin(Place place, Index offset) {
  place_ = place;
  slot_ = slot_ + 1 == ring_ ? 0 : slot_ + 1;
  find_neighbours(offset);
  if (place[2] < 2) { // otherwise the same neighbours exist as for the last row
    float present = 0;
    for (int neighbour = 0; neighbour < kNeighbours; ++neighbour) {
      const int axis = kAxisOf[neighbour];
      if (place[2] == 0 && (axis > 0 || (axis == 0 && place[1] == 0))) {
        own_totals_[neighbour] = neighbour_totals_[neighbour] = 0;
      }
      present += neighbours_[neighbour] != zeros_ ? weight_sums_[neighbour] : 0;
    }
    // The weights of absent neighbours are shared among the rest.
    scale_ = present > 0 ? total_ / (present + in_row_total_) : 0;
    outer_share_ = present > 0 ? present / (present + in_row_total_) : 0;
    for (int term = 0; term < kInRow; ++term) {
      in_row_[term] = present > 0 ? model_.weights[kWeights - kInRow + term] * scale_ : kWeightsWithoutNeighbours[term];
    }
  }
#pragma GCC unroll 16
  for (int neighbour = 0; neighbour < kNeighbours; ++neighbour) {
    neighbour_sums_[neighbour] = sums_[neighbours_[neighbour]];
  }
  PerNeighbour shares;
  for (int neighbour = 0; neighbour < kNeighbours; ++neighbour) {
    const float gain = (own_totals_[neighbour] + kGainDamping) / (neighbour_totals_[neighbour] + kGainDamping);
    gains_[neighbour] = kAxisOf[neighbour] == 2 ? 1 : gain;
    shares[neighbour] = weight_sums_[neighbour] * gains_[neighbour] * neighbour_sums_[neighbour];
  }
  expected_sum_ = outer_share_ > 0 ? group_sum(shares.data()) * scale_ / outer_share_ : -1;
}

const float *Context::guesses() {
  float *const below = taps_.data();
  float *const beside = below + pitch_ + kGroup;
  float *const band = beside + pitch_ + kGroup + period_;
  const std::array<float *, kTaps> sums{below, beside, band};
  for (Index tap = 0; tap < kTaps; ++tap) {
    std::array<simd::Term, kNeighbours> terms;
    int count = 0;
    for (const int neighbour : weighted_[tap]) {
      const float weight = model_.weights[(tap * kNeighbours) + neighbour] * gains_[neighbour] * scale_;
      terms[count] = {row(neighbours_[neighbour]), weight};
      count += neighbour_sums_[neighbour] > 0 ? 1 : 0;
    }
    kernels_.mix(terms.data(), count, pitch_, sums[tap]);
  }
  beside[-1] = beside[0];
  beside[chunk_.length] = beside[chunk_.length - 1];
  fill_margins(band, chunk_.length, period_);
  kernels_.spread(below, beside, band, pitch_, period_);
  std::fill(below + chunk_.length, below + pitch_, 0.0F);
  return below;
}

void Context::end(bool empty) {
  const float *const values = row(empty ? zeros_ : slot_);
  const float sum = sums_[slot_] = empty ? 0 : sum_of(values);
  for (int neighbour = 0; neighbour < kNeighbours; ++neighbour) {
    own_totals_[neighbour] = (own_totals_[neighbour] * kGainDecay) + (sum + kFloor);
    neighbour_totals_[neighbour] = (neighbour_totals_[neighbour] * kGainDecay) + (neighbour_sums_[neighbour] + kFloor);
  }
  for (int axis = 0; axis < kOuter; ++axis) {
    if (keeps_mean_[axis]) {
      const Index mean = mean_number(axis);
      const float rate = std::clamp(2.0F / static_cast<float>(place_[axis] + 1), kLeastMeanRate, 1.0F);
      kernels_.blend(row(mean), values, pitch_, rate);
      sums_[mean] = (sums_[mean] * (1 - rate)) + ((sum * rate) + kFloor);
    }
  }
}

} // namespace htcore::legacy
