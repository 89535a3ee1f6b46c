// What a pass gathers on its way: the samples' squared norms, and a reduction of their weighted values.
#pragma once

#include "htcore/kernels/isa.hpp"
#include "htcore/kernels/reduction.hpp"

#include <algorithm>
#include <numeric>

namespace htcore {

// Each may be null; the arrays have a number for each sample.
template <class T> struct Tally {
  double *energy_in = nullptr; // squared norms are added to these
  double *energy_out = nullptr;
  Reduction<T> *reduction = nullptr;
  const double *weights = nullptr; // multiply the samples for the reduction only
};

// Columns [first, first + count) of an unfolding, padded to `width`.
struct Columns {
  Index first;
  Index count;
  Index width;
  Index per_sample;

  // Calls visit(sample, first column, count), counting columns within the panel.
  template <class Visit> void each_sample(const Visit &visit) const {
    Index sample = first / per_sample;
    for (Index column = 0; column < count; ++sample) {
      const Index end = std::min(count, ((sample + 1) * per_sample) - first);
      visit(sample, column, end - column);
      column = end;
    }
  }
};

// One task's share of the samples' squared norms. Its first sample may also be the task's before,
// so that one is kept apart and added later, in order.
class Energies {
public:
  Energies() = default;
  Energies(double *totals, Index first_sample) : totals_(totals), first_sample_(first_sample) {}

  template <class T> void add(const T *panel, Index rows, const Columns &columns, double *sums) {
    if (totals_ == nullptr) {
      return;
    }
    const simd::Kernels<T> &table = kernels<T>();
    const Index sample = columns.first / columns.per_sample;
    if (columns.first + columns.count <= (sample + 1) * columns.per_sample) {
      table.column_squares(panel, rows * columns.width / table.lanes, table.lanes, sums);
      total(sample) += std::accumulate(sums, sums + table.lanes, 0.0);
      return;
    }
    table.column_squares(panel, rows, columns.width, sums);
    columns.each_sample([&](Index at, Index column, Index count) {
      total(at) += std::accumulate(sums + column, sums + column + count, 0.0);
    });
  }

  void finish() const {
    if (totals_ != nullptr) {
      totals_[first_sample_] += shared_;
    }
  }

private:
  double &total(Index sample) { return sample == first_sample_ ? shared_ : totals_[sample]; }

  double *totals_ = nullptr;
  Index first_sample_ = 0;
  double shared_ = 0;
};

template <class T> void weigh(T *panel, Index rows, const Columns &columns, const double *weights, T *factors) {
  std::fill_n(factors, columns.width, T{0});
  columns.each_sample([&](Index sample, Index column, Index count) {
    std::fill_n(factors + column, count, static_cast<T>(weights[sample]));
  });
  kernels<T>().scale_columns(panel, rows, columns.width, factors);
}

} // namespace htcore
