// The context model: predicts each level's magnitude from those decoded before it. The prediction, which
// docs/format-coder.md calls a guess, picks the probabilities. The order of every operation is part of the format.
#pragma once

#include "htcore/legacy/grid.hpp"
#include "htcore/support/workspace.hpp"

namespace htcore::legacy {

using simd::kGroup;

// For each outer axis the row before, the row a period before and a running mean; for each pair of them
// two rows that lie ahead in the plane before; and the row of the prior.
constexpr int kNeighbours = (3 * kOuter) + 6 + 1;
// Of each neighbour: the value in the same column, those beside it, and those a period away.
constexpr int kTaps = 3;
// Within the row: the value before, the one before that, the one a period before, and a running mean.
constexpr int kInRow = 4;
constexpr int kWeights = (kTaps * kNeighbours) + kInRow;

using Weights = std::array<float, kWeights>;
using InRowWeights = std::array<float, kInRow>;
using WeightCodes = std::array<std::uint8_t, kWeights>;

constexpr float kCodesPerUnit = 32;
Weights weights_of(const WeightCodes &codes);

// What the context model needs beside the decoded magnitudes.
struct Model {
  Grid grid;
  Weights weights;
  const float *prior; // magnitudes of earlier latents, in the grid's shape, or null
};

// The sum of a group, in an order that no CPU changes.
inline float group_sum(const float *values) {
  using Four = float __attribute__((vector_size(16), aligned(4), may_alias));
  const auto *quarters = reinterpret_cast<const Four *>(values);
  const Four sums = (quarters[0] + quarters[1]) + (quarters[2] + quarters[3]);
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

// Takes the rows of a chunk in order: `begin`, perhaps `guesses` and `magnitudes`, then `end`.
class Context {
public:
  Context(const Model &model, const Chunk &chunk);

  void begin(Place place, Index offset);
  // The sum of the row's guesses, roughly, or -1 if it has no neighbours.
  [[nodiscard]] float expected_sum() const { return expected_sum_; }
  // The part of each guess that comes from earlier rows, padded with zeros to a whole group.
  const float *guesses();
  // The share of the guesses that comes from other rows. The caller adds the rest, with these weights.
  [[nodiscard]] float outer_share() const { return outer_share_; }
  [[nodiscard]] const InRowWeights &in_row() const { return in_row_; }
  // Room for the row's magnitudes, and zeros up to a whole group. An empty row need not be written.
  [[nodiscard]] float *magnitudes() const { return row(slot_); }
  void end(bool empty);

  [[nodiscard]] Index period() const { return period_; }

private:
  using PerNeighbour = std::array<float, kNeighbours>;

  [[nodiscard]] float *row(Index number) const { return rows_.data() + (number * pitch_); }
  [[nodiscard]] Index mean_number(int axis) const;
  [[nodiscard]] float sum_of(const float *values) const;
  void find_neighbours(Index offset);

  const Model &model_;
  const Chunk &chunk_;
  const simd::Legacy &kernels_;
  Index pitch_;
  Index period_;
  Place strides_; // in rows
  Place first_means_{};
  std::array<bool, kOuter> keeps_mean_{};
  PerNeighbour weight_sums_{}; // of each neighbour's weights
  float in_row_total_ = 0;
  float total_ = 0;
  std::array<std::vector<int>, kTaps> weighted_; // the neighbours that each tap gives any weight

  Workspace<float> rows_; // a ring of the latest, the running means, one of zeros, and the prior's
  Workspace<float> sums_; // likewise
  Workspace<float> taps_; // three rows, with margins
  Index ring_ = 0;
  Index zeros_ = 0;

  Place place_{};
  Index slot_ = -1;                             // of this row in the ring
  std::array<Index, kNeighbours> neighbours_{}; // absent ones are `zeros_`
  PerNeighbour neighbour_sums_{};
  // Decaying sums of each neighbour's magnitudes, and of the rows that it was a neighbour of. The second over the
  // first is the neighbour's gain.
  PerNeighbour neighbour_totals_{};
  PerNeighbour own_totals_{};
  PerNeighbour gains_{};
  InRowWeights in_row_{};
  float scale_ = 0;
  float outer_share_ = 0;
  float expected_sum_ = 0;
};

// The terms of a guess that lie within its row.
class InRow {
public:
  // The values before a row's first are taken to equal the other rows' guess for that one.
  InRow(const Context &context, const float *guesses)
      : period_(context.period()),
        before_(context.outer_share() > 0 ? guesses[0] / context.outer_share() : kFirstGuess), earlier_(before_),
        mean_(before_) {}

  // The newest magnitude is added last, so that the other terms are summed while it is being decoded.
  [[nodiscard]] float guess(float outer, const InRowWeights &weights, const float *magnitudes, Index column) const {
    const float period_back = column >= period_ ? magnitudes[column - period_] : earlier_;
    return (((outer + (weights[2] * period_back)) + (weights[3] * mean_)) + (weights[1] * earlier_)) +
           (weights[0] * before_);
  }

  void push(float magnitude) {
    mean_ = (mean_ * (1 - kRate)) + ((before_ * kRate) + kFloor);
    earlier_ = before_;
    before_ = magnitude;
  }

  void skip_group() {
    mean_ = (mean_ * kRate) + kFloor;
    before_ = earlier_ = 0;
  }

  [[nodiscard]] float recent() const { return mean_ + before_; }

private:
  static constexpr float kFirstGuess = 8;
  static constexpr float kRate = 0.125F;
  static constexpr float kFloor = 0x1p-40F;

  Index period_;
  float before_;
  float earlier_;
  float mean_; // of the values up to `earlier_`
};

} // namespace htcore::legacy
