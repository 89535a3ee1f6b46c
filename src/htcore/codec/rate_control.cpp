#include "htcore/codec/rate_control.hpp"

namespace htcore::codec {
namespace {

// Shares of the squared error that `rtol` allows.
struct Aim {
  double first;               // that the first step aims for, whose error is known only to a few percent
  double share;               // that later ones aim for
  double enough;              // a step that reaches this is kept
  double enough_once_lowered; // and so is one that reaches this, after a larger step has failed
  int most_raises;            // the rounds in which a larger step may be tried
};
constexpr Aim kUsualAim{0.98, 0.99, 0.95, 0.8, 3};
constexpr Aim kCloseAim{0.997, 0.997, 0.99, 0.975, 7}; // of `Effort::small`
// How often the tiles may be encoded again with other gains.
constexpr int kMostBalancings = 2;
// After so many rounds the tiles are stored exactly.
constexpr int kMostRounds = 16;
// A small excess of error is removed by encoding only the last tiles again, each with up to this share less error.
constexpr double kErrorRemoved = 0.2;
// A sample of at least so many tiles gives the step, if its standard error is below this share of the error.
constexpr Index kLeastSampled = 8;
constexpr double kLargestStandardError = 0.025;
// Runs of at most this many tiles go to one thread each.
constexpr Index kShortRun = 4;

// The sum of all processes' curves, of which this one's counts `weight` times.
ErrorCurve joint_curve(const Peers &peers, ErrorCurve curve, double weight) {
  if (peers.alone()) {
    return curve;
  }
  std::vector<double> figures(curve.counts.begin(), curve.counts.end());
  figures.insert(figures.end(), curve.squares.begin(), curve.squares.end());
  figures.push_back(curve.values);
  std::for_each(figures.begin(), figures.end(), [&](double &figure) { figure *= weight; });
  figures = peers.sum(std::move(figures));
  std::copy_n(figures.begin(), curve.counts.size(), curve.counts.begin());
  std::copy_n(figures.begin() + curve.counts.size(), curve.squares.size(), curve.squares.begin());
  curve.values = figures.back();
  return curve;
}

// What a run's tiles have come to, in all processes together.
struct Outcome {
  std::vector<double> errors; // of each group; under a bound on the batch, only their sum
  double share;               // of the allowed squared error
  double bytes, tiles;
  bool limited; // `max_error` keeps a larger step from changing much
};

// The largest step that has kept `rtol` and the least that has not, with their shares of its squared error.
class Bracket {
public:
  void note(double step, double share) {
    (share <= 1 ? kept_ : failed_) = {step, share};
    kept_ = kept_.step < failed_.step ? kept_ : Trial{0, 0};
  }

  [[nodiscard]] double kept() const { return kept_.step; }
  [[nodiscard]] double failed() const { return failed_.step; }
  [[nodiscard]] bool closed() const { return kept_.step > 0 && failed_.step < kUnbounded; }

  // By a line through both, and not so near either that a kink in the error could keep the bracket wide.
  [[nodiscard]] double step_for(double share) const {
    const double part = std::clamp((share - kept_.share) / (failed_.share - kept_.share), 0.1, 0.9);
    return 1 / (((1 - part) / kept_.step) + (part / failed_.step));
  }

private:
  struct Trial {
    double step, share;
  };

  Trial kept_{0, 0}, failed_{kUnbounded, kUnbounded};
};

// Consecutive tiles that share a bound: all of them, or those of the same samples.
// With `Peers`, it goes on in their chunks. Every choice of a step is then made from sums over them, so all make the
// same.
class Run {
public:
  Run(const Plan &plan, Index first, Index count, EncodedTile *results, TileStore &store)
      : plan_(plan), aim_(plan.options.effort == Effort::small ? kCloseAim : kUsualAim), first_(first), count_(count),
        results_(results), store_(store) {}

  void encode_last(Index count, double step) {
    const Index first = first_ + count_ - count;
    const auto make = [&](Index task) {
      EncodedTile &tile = results_[first + task] = encode_tile(plan_, plan_.tiling[first + task], step);
      const auto size = static_cast<Index>(tile.bytes.size());
      return TileEntry{size, vectorised().crc32c(tile.bytes.data(), size)};
    };
    parallel_in_order(count, plan_.options.threads, make, [&](Index task, TileEntry entry) {
      const Bytes bytes = std::exchange(results_[first + task].bytes, {});
      store_.append({bytes.data(), entry.size}, {entry});
    });
  }

  // The curve gives a first step. The errors are then measured, and the step is corrected until they meet `rtol`.
  void meet_rtol() {
    const ErrorCurve curve = estimate();
    double step = step_for(curve);
    encode_last(count_, step * kUsualStep);
    Outcome found = balanced(measure(step), step);

    bool lowered = false;
    Bracket bracket;
    for (int round = 0; round <= kMostRounds; ++round) {
      const double share = found.share;
      const double error = curve.error(step);
      // The share of the tiles that would remove an excess, and how many whole ones that is.
      const double part = 1.3 * (share - aim_.share) / kErrorRemoved;
      const double whole = std::ceil(part * found.tiles);
      const bool partly =
          share > 1 && part < 0.5 && whole < found.tiles && !lowered && plan_.options.effort != Effort::small;
      bracket.note(step, share);
      double next = bracket.closed() ? bracket.step_for(aim_.share)
                                     : curve.step_for(error * aim_.share / std::max(share, 0x1p-8));
      if (share <= 1) {
        if (share >= aim_.enough || share == 0 || (lowered && share > aim_.enough_once_lowered) ||
            round >= aim_.most_raises || step >= bracket.failed() || next < (1 + (2 * (1 - aim_.share))) * step ||
            found.limited) {
          return;
        }
      } else if (partly) {
        next = curve.step_for(error * (1 - (kErrorRemoved * part * found.tiles / whole)));
      } else if (bracket.closed() && round < kMostRounds) {
        next = round < aim_.most_raises ? next : bracket.kept();
      } else {
        // A curve that is wrong must not keep the step from falling.
        next = round == kMostRounds
                   ? 0
                   : std::clamp(next, step / 16, step / (1 + std::ldexp(0.4 * (1 - aim_.share), round)));
      }
      lowered = share > 1;
      step = partly ? step : next;
      encode_again(partly ? own_tiles(part) : count_, next);
      found = measure(step);
    }
  }

private:
  [[nodiscard]] const Peers &peers() const { return plan_.options.peers; }

  // That part of this process's tiles. Each process rounds at another point, so that together they round up only once.
  [[nodiscard]] Index own_tiles(double part) const {
    const double lag = static_cast<double>(peers().rank) / static_cast<double>(peers().size);
    return static_cast<Index>(std::ceil((part * static_cast<double>(count_)) - lag));
  }

  void encode_again(Index count, double step) {
    store_.drop_last(count);
    encode_last(count, step * kUsualStep);
  }

  [[nodiscard]] Outcome measure(double step) const {
    std::vector<double> figures = errors();
    const bool limited = plan_.budget.is_limited(first_group(), static_cast<Index>(figures.size()), step * kUsualStep);
    if (!plan_.options.bounds.per_sample) {
      figures = {std::accumulate(figures.begin(), figures.end(), 0.0)};
    }
    const std::size_t groups = figures.size();
    figures.insert(figures.end(), {static_cast<double>(store_.size_of_last(count_)), static_cast<double>(count_),
                                   limited ? 0.0 : 1.0});
    figures = peers().sum(std::move(figures));
    Outcome outcome{figures, 0, figures[groups], figures[groups + 1], figures[groups + 2] == 0};
    outcome.errors.resize(groups);
    outcome.share = plan_.budget.used(first_group(), outcome.errors);
    return outcome;
  }

  // Tries other gains where the groups use their bounds unevenly. That can make samples less alike, so the old gains
  // come back unless the new ones promise fewer bytes, which grow about as the root of the share of error used.
  Outcome balanced(Outcome found, double step) {
    const auto likely_bytes = [](const Outcome &outcome) { return outcome.bytes * std::sqrt(outcome.share); };
    for (int round = 0; round < kMostBalancings; ++round) {
      std::vector<double> gains = plan_.budget.balanced_gains(first_group(), found.errors);
      if (gains.empty()) {
        break;
      }
      plan_.budget.swap_gains(first_group(), gains);
      encode_again(count_, step);
      Outcome tried = measure(step);
      if (likely_bytes(tried) >= likely_bytes(found)) {
        plan_.budget.swap_gains(first_group(), gains);
        encode_again(count_, step);
        return measure(step);
      }
      found = std::move(tried);
    }
    return found;
  }

  [[nodiscard]] double step_for(const ErrorCurve &curve) const {
    return curve.values > 0 ? curve.step_for(aim_.first * curve.values / (kUsualStep * kUsualStep)) : 1;
  }

  // The tiles whose curves are found first, in ascending order: all of a few, or one from each stretch of many.
  [[nodiscard]] Shape sampled_tiles() const {
    const Index all = count_ * peers().size;
    const Index sampled =
        all >= 2 * kLeastSampled ? ceil_div(std::clamp<Index>(all / 16, kLeastSampled, 256), peers().size) : count_;
    Shape numbers;
    Sampler sampler;
    for (Index taken = 0; taken < sampled; ++taken) {
      const htcore::Range stretch = share_of(count_, sampled, taken);
      numbers.push_back(first_ + stretch.first + sampler.below(stretch.count));
    }
    return numbers;
  }

  // From every tile, unless a sample of them agree. A tile's curve takes about a third of its time.
  [[nodiscard]] ErrorCurve estimate() const {
    const Shape numbers = sampled_tiles();
    const auto sampled = static_cast<Index>(numbers.size());
    std::vector<ErrorCurve> curves(sampled);
    parallel_for(sampled, plan_.options.threads,
                 [&](Index at) { curves[at] = tile_curve(plan_, plan_.tiling[numbers[at]]); });
    ErrorCurve own;
    std::for_each(curves.begin(), curves.end(), [&](const ErrorCurve &curve) { own += curve; });
    if (peers().alone() && sampled == count_) {
      return own;
    }
    const double weight = peers().alone() ? 1 : static_cast<double>(count_) / static_cast<double>(sampled);
    if (const ErrorCurve sum = joint_curve(peers(), own, weight); sum.values > 0) {
      const double step = step_for(sum);
      const double error = sum.error(step);
      double variance = 0;
      for (Index at = 0; sampled < count_ && at < sampled; ++at) {
        const double deviation = weight * (curves[at].error(step) - (error * curves[at].values / sum.values));
        variance += deviation * deviation;
      }
      if (peers().sum({variance})[0] < kLargestStandardError * kLargestStandardError * error * error) {
        return sum;
      }
    }
    const auto make = [&](Index task) {
      return std::binary_search(numbers.begin(), numbers.end(), first_ + task)
                 ? ErrorCurve()
                 : tile_curve(plan_, plan_.tiling[first_ + task]);
    };
    parallel_in_order(count_, plan_.options.threads, make,
                      [&](Index /*task*/, const ErrorCurve &curve) { own += curve; });
    return joint_curve(peers(), own, 1);
  }

  [[nodiscard]] Index first_group() const { return plan_.budget.number(plan_.tiling[first_], 0); }

  // Of the groups from that one on.
  [[nodiscard]] std::vector<double> errors() const {
    const ErrorBudget &budget = plan_.budget;
    const Tile last = plan_.tiling[first_ + count_ - 1];
    const Index first = first_group();
    std::vector<double> errors(budget.number(last, last.groups() - 1) + 1 - first);
    for (Index number = first_; number < first_ + count_; ++number) {
      const Tile tile = plan_.tiling[number];
      for (Index group = 0; group < tile.groups(); ++group) {
        errors[budget.number(tile, group) - first] += results_[number].errors[group];
      }
    }
    return errors;
  }

  const Plan &plan_;
  Aim aim_;
  Index first_, count_;
  EncodedTile *results_; // of all tiles
  TileStore &store_;
};

} // namespace

Index largest_tiles(const Options &options, Index tiles, Index values) {
  // A raw tile has one byte beside its values. A mask is far below its allowance.
  return options.mask ? (values * (size_of(options.type) + 8)) + (512 * tiles)
                      : (values * size_of(options.type)) + tiles;
}

std::vector<EncodedTile> encode_tiles(const Plan &plan, TileStore &store) {
  const Tiling &tiling = plan.tiling;
  const Bounds &bounds = plan.options.bounds;
  std::vector<EncodedTile> results(tiling.count());
  if (!bounds.relative() || results.empty()) {
    Run(plan, 0, tiling.count(), results.data(), store).encode_last(tiling.count(), kUnbounded);
    return results;
  }
  const Index runs = bounds.per_sample && tiling.roles.samples ? tiling.along(0) : 1;
  const Index count = tiling.count() / runs;
  if (runs == 1 || count > kShortRun || !plan.options.peers.alone()) {
    for (Index run = 0; run < runs; ++run) {
      Run(plan, run * count, count, results.data(), store).meet_rtol();
    }
    return results;
  }
  const auto make = [&](Index run) {
    const Index capacity = largest_tiles(plan.options, count, count * product(tiling.tile));
    const Untouched<std::uint8_t> bytes(capacity);
    TileStore own(bytes.data(), capacity);
    Run(plan, run * count, count, results.data(), own).meet_rtol();
    return std::pair(Bytes(own.bytes().data, own.bytes().data + own.bytes().size), own.entries());
  };
  parallel_in_order(runs, plan.options.threads, make, [&](Index /*run*/, const auto &own) {
    store.append({own.first.data(), static_cast<Index>(own.first.size())}, own.second);
  });
  return results;
}

} // namespace htcore::codec
