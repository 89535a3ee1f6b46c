#include "htcore/kernels/pass.hpp"

#include "htcore/kernels/unfold.hpp"
#include "htcore/support/pool.hpp"

#include <numeric>
#include <optional>

namespace htcore {
namespace {

constexpr Index kPanelBytes = Index{16} << 10;      // two fit the first cache
constexpr Index kTallPanelBytes = Index{256} << 10; // two fit the second
constexpr double kFlopsPerValueMoved = 16;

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

template <class T> Index panel_width(const Pass<T> &pass, bool reduces) {
  const Index lanes = kernels<T>().lanes;
  const Index column_bytes = pass.most_rows * Index{sizeof(T)};
  const Index strip = 256 / Index{sizeof(T)};
  if (reduces) {
    // Inner products need long rows to repay the sum across lanes.
    const simd::Slabs &slabs = pass.stages.back().slabs;
    const Index wanted = ceil_div(slabs.rows > 16 ? 512 : 256, std::max<Index>(slabs.before * slabs.after, 1));
    const Index fitting = std::max(2 * kTallPanelBytes / column_bytes, slabs.rows == pass.most_rows ? 128 : lanes);
    return round_up(std::max(std::min(wanted, fitting), kPanelBytes / column_bytes), lanes);
  }
  if (strip * column_bytes <= kTallPanelBytes || pass.stages.size() == 1) {
    return std::max(strip, kPanelBytes / column_bytes / strip * strip);
  }
  return std::max(lanes, kTallPanelBytes / column_bytes / lanes * lanes);
}

template <class T> double column_flops(const Pass<T> &pass, const Tally<T> &tally) {
  double flops = kFlopsPerValueMoved * static_cast<double>(pass.most_rows);
  for (const auto &[contraction, slabs] : pass.stages) {
    const double each = contraction != nullptr ? contraction->flops() : tally.reduction->flops();
    flops += each * static_cast<double>(slabs.before * slabs.after);
  }
  return flops;
}

} // namespace

template <class T> void Pass<T>::run(const View &in, const View *out, const Tally<T> &tally, int threads) const {
  const Unfolding from(in, first + 1, last + 1);
  const Index total = from.columns();
  if (total == 0) {
    return;
  }
  std::optional<Unfolding> to;
  if (out != nullptr) {
    to.emplace(*out, first + 1, last_out + 1);
  }
  const Index rows_out = product(shape_out, first, last_out);
  const Index per_sample = total / in.shape[0];
  const Index lanes = kernels<T>().lanes;
  const Index vectors = ceil_div(total, lanes);
  const bool reduces = tally.reduction != nullptr;
  const Index width = std::min(panel_width(*this, reduces), vectors * lanes);

  threads = threads_for(column_flops(*this, tally) * static_cast<double>(total), threads);
  // More tasks than threads even out a thread that starts late; a reduction has one sum for each.
  const Index spare = std::clamp<Index>(total / (16 * width * threads), 1, threads > 1 ? 8 : 1);
  const Index tasks = std::min(vectors, reduces ? std::min(threads, tally.reduction->parts()) : threads * spare);
  std::vector<std::array<Energies, 2>> shares(tasks);

  parallel_for(tasks, threads, [&](Index task) {
    const Range mine = share_of(vectors, tasks, task);
    const Index begin = mine.first * lanes;
    const Index end = std::min(total, begin + (mine.count * lanes));
    const Index widest = std::min(width, mine.count * lanes);
    const Workspace<T> buffers(((2 * most_rows) + 1) * widest);
    const Workspace<double> sums(widest);
    Energies energy_in(tally.energy_in, begin / per_sample);
    Energies energy_out(tally.energy_out, begin / per_sample);
    for (Index column = begin; column < end; column += width) {
      const Index count = std::min(width, end - column);
      const Columns columns{column, count, round_up(count, lanes), per_sample};
      T *panel = buffers.data();
      T *other = panel + (most_rows * widest);
      from.load(column, count, panel, columns.width);
      energy_in.add(panel, from.rows(), columns, sums.data());
      for (const auto &[contraction, slabs] : stages) {
        if (contraction != nullptr) {
          contraction->apply(panel, slabs.before, slabs.after * columns.width, other);
          std::swap(panel, other);
        }
      }
      energy_out.add(panel, rows_out, columns, sums.data());
      if (to) {
        to->store(column, count, panel, columns.width);
      }
      if (reduces) {
        if (tally.weights != nullptr) {
          weigh(panel, rows_out, columns, tally.weights, buffers.data() + (2 * most_rows * widest));
        }
        const simd::Slabs &slabs = stages.back().slabs;
        tally.reduction->add(static_cast<int>(task), panel, {slabs.before, slabs.rows, slabs.after * columns.width});
      }
    }
    shares[task] = {energy_in, energy_out};
  });
  for (const auto &[energy_in, energy_out] : shares) {
    energy_in.finish();
    energy_out.finish();
  }
}

template struct Pass<float>;
template struct Pass<double>;

} // namespace htcore
