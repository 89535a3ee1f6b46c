#include "htcore/kernels/pass.hpp"

#include "htcore/kernels/unfold.hpp"
#include "htcore/support/pool.hpp"

#include <optional>

namespace htcore {
namespace {

constexpr Index kPanelBytes = 16 * kKiB;      // two fit the first cache
constexpr Index kTallPanelBytes = 256 * kKiB; // two fit the second
constexpr Index kStripBytes = 256;            // the widest register tile
constexpr Index kCachedBytes = 256 * kKiB;    // a pass over less has nothing to fetch ahead
constexpr double kFlopsPerValueMoved = 16;
constexpr double kTurnLines = 4; // gathered in the time of one turn of arithmetic

template <class T> Index panel_width(const Pass<T> &pass, bool reduces) {
  const Index lanes = kernels<T>().lanes;
  const Index column_bytes = pass.most_rows * Index{sizeof(T)};
  const Index strip = kStripBytes / Index{sizeof(T)};
  if (reduces) {
    // Inner products need long rows to repay the sum across lanes.
    const simd::Slabs &slabs = pass.stages.back().slabs;
    const Index length = (slabs.rows > 128 ? 32 : 24) * lanes;
    const Index wanted = std::max(strip, ceil_div(length, std::max<Index>(slabs.before * slabs.after, 1)));
    const Index fitting = std::max(2 * kTallPanelBytes / column_bytes, slabs.rows == pass.most_rows ? 128 : lanes);
    const Index width = round_up(std::max(std::min(wanted, fitting), kPanelBytes / column_bytes), lanes);
    // Rows a power of two apart would compete for the same few sets of the cache.
    return width * Index{sizeof(T)} % 1024 == 0 ? width + (kCacheLine / Index{sizeof(T)}) : width;
  }
  if (strip * column_bytes <= kTallPanelBytes || pass.stages.size() == 1) {
    return std::max(strip, kPanelBytes / column_bytes / strip * strip);
  }
  return std::max(lanes, kTallPanelBytes / column_bytes / lanes * lanes);
}

template <class T> double column_flops(const Pass<T> &pass, const Tally<T> &tally) {
  double flops = 0;
  for (const auto &[contraction, slabs] : pass.stages) {
    const double each = contraction != nullptr ? contraction->flops() : tally.reduction->flops();
    flops += each * static_cast<double>(slabs.before * slabs.after);
  }
  return flops;
}

// One run of a pass: how its columns are cut into tasks and panels, and the work on each.
template <class T> class Trip {
public:
  Trip(const Pass<T> &pass, const View &in, const View *out, const Tally<T> &tally, int most_threads)
      : pass_(pass), tally_(tally), from_(in, pass.first + 1, pass.last + 1), total_(from_.columns()),
        per_sample_(total_ / std::max<Index>(in.shape[0], 1)),
        rows_out_(product(pass.shape_out, pass.first, pass.last_out)) {
    Index bytes = from_.rows() * size_of(in.type);
    Index run = from_.run();
    if (out != nullptr) {
      run = std::max(run, to_.emplace(*out, pass.first + 1, pass.last_out + 1).run());
      bytes += rows_out_ * size_of(out->type);
    }
    const double flops = column_flops(pass, tally);
    const double work = flops + (kFlopsPerValueMoved * static_cast<double>(pass.most_rows));
    threads = threads_for(work * static_cast<double>(total_), most_threads);

    const bool reduces = tally.reduction != nullptr;
    const Index wanted = panel_width(pass, reduces);
    grain_ = run > table_.lanes && run < wanted && total_ >= 8 * run * threads ? run : table_.lanes;
    width_ = wanted / grain_ * grain_;
    // More tasks than threads even out a thread that starts late; a reduction has one sum for each.
    const Index spare = std::clamp<Index>(total_ / (16 * width_ * threads), 1, threads > 1 ? 8 : 1);
    tasks = std::min(ceil_div(total_, grain_), reduces ? std::min(threads, tally.reduction->parts()) : threads * spare);

    // The fetching is spread over the time of gathering and of arithmetic.
    const double lines = static_cast<double>(from_.rows() * size_of(in.type)) / kCacheLine;
    const double turns = flops / static_cast<double>(table_.flops_per_turn);
    const double pace = static_cast<double>(bytes) / (lines + (kTurnLines * turns) + 1e-9);
    pace_.per_line = static_cast<Index>(std::min<double>(kCacheLine, pace));
    pace_.per_turn = static_cast<Index>(std::min<double>(kCacheLine, 1 + (kTurnLines * pace)));
    stretches_ = bytes * total_ > kCachedBytes ? std::min<Index>(4096, (4 * pass.most_rows) + 256) : 0;
  }

  [[nodiscard]] std::array<Energies, 2> work(Index task) const {
    const Range mine = share_of(ceil_div(total_, grain_), tasks, task);
    const Index begin = mine.first * grain_;
    const Index end = std::min(total_, begin + (mine.count * grain_));
    const Index widest = round_up(std::min(width_, end - begin), table_.lanes);
    const bool contracts = !pass_.stages.empty() && !pass_.only_reduces();
    const Workspace<T> factors_and_panels((1 + ((contracts ? 2 : 1) * pass_.most_rows)) * widest);
    const Workspace<double> sums(widest);
    const Workspace<simd::Stretch> stretches(stretches_);
    Energies energy_in(tally_.energy_in, begin / per_sample_);
    Energies energy_out(tally_.energy_out, begin / per_sample_);

    for (Index column = begin; column < end; column += width_) {
      const Index count = std::min(width_, end - column);
      const Columns columns{column, count, round_up(count, table_.lanes), per_sample_};
      T *panel = factors_and_panels.data() + widest;
      T *other = panel + (pass_.most_rows * widest);
      simd::Ahead ahead = memory_of(column + count, std::min(width_, end - column - count), stretches.data());
      from_.load(column, count, panel, columns.width, &ahead);
      energy_in.add(panel, from_.rows(), columns, sums.data());
      for (const auto &[contraction, slabs] : pass_.stages) {
        if (contraction != nullptr) {
          contraction->apply(panel, slabs.before, slabs.after * columns.width, other, ahead);
          std::swap(panel, other);
        }
      }
      energy_out.add(panel, rows_out_, columns, sums.data());
      if (to_) {
        to_->store(column, count, panel, columns.width);
      }
      if (tally_.reduction != nullptr) {
        if (tally_.weights != nullptr) {
          weigh(panel, rows_out_, columns, tally_.weights, factors_and_panels.data());
        }
        const auto &[before, rows, after] = pass_.stages.back().slabs;
        tally_.reduction->add(static_cast<int>(task), panel, {before, rows, after * columns.width}, ahead);
      }
      table_.fetch_rest(ahead);
    }
    return {energy_in, energy_out};
  }

  int threads;
  Index tasks;

private:
  [[nodiscard]] simd::Ahead memory_of(Index column, Index count, simd::Stretch *list) const {
    simd::Stretch *end = list;
    if (count > 0 && stretches_ > 0) {
      end = from_.list_memory(column, count, end, list + stretches_);
      end = to_ ? to_->list_memory(column, count, end, list + stretches_) : end;
    }
    return {{}, list, end, pace_.per_line, pace_.per_turn};
  }

  const simd::Kernels<T> &table_ = kernels<T>();
  const Pass<T> &pass_;
  const Tally<T> &tally_;
  Unfolding from_;
  std::optional<Unfolding> to_;
  Index total_;
  Index per_sample_;
  Index rows_out_;
  Index grain_; // tasks and panels are cut at whole vectors, or at whole runs if those fit a panel
  Index width_;
  simd::Ahead pace_;
  Index stretches_;
};

} // namespace

template <class T> void Pass<T>::run(const View &in, const View *out, const Tally<T> &tally, int threads) const {
  const Trip<T> trip(*this, in, out, tally, threads);
  std::vector<std::array<Energies, 2>> shares(trip.tasks);
  parallel_for(trip.tasks, trip.threads, [&](Index task) { shares[task] = trip.work(task); });
  for (const auto &[energy_in, energy_out] : shares) {
    energy_in.finish();
    energy_out.finish();
  }
}

template struct Pass<float>;
template struct Pass<double>;

} // namespace htcore
