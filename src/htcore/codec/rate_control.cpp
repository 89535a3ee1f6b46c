#include "htcore/codec/rate_control.hpp"

namespace htcore::codec {
namespace {

// Shares of the squared error that `rtol` allows: what a step aims for, and what is not worth another round.
constexpr double kAim = 0.99;
constexpr double kEnough = 0.95;
constexpr double kWasteful = 0.8; // after the step was too large
constexpr int kMostBalancings = 2;
constexpr int kMostRaises = 3;
// After so many rounds the tiles are stored exactly.
constexpr int kMostRounds = 16;
// A small excess is taken from the last tiles alone, each of which gives up this share of its error.
constexpr double kGivenUp = 0.2;
// A sample of at least so many tiles gives the step, if its standard error is below this share of the error.
constexpr Index kLeastSampled = 8;
constexpr double kLargestDoubt = 0.025;
// Runs of at most this many tiles go to one thread each.
constexpr Index kShortRun = 4;

// Consecutive tiles that share a bound: all of them, or those of the same samples.
class Run {
public:
  Run(const Plan &plan, Index first, Index count, EncodedTile *results, TileStore &store)
      : plan_(plan), first_(first), count_(count), results_(results), store_(store) {}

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

  // The curve gives the step. Its errors are then measured on the decoded values, and the step is mended.
  void meet_rtol() {
    const ErrorCurve curve = estimate();
    double step = step_for(curve);
    encode_last(count_, step * kUsualStep);

    balance(step);

    bool lowered = false;
    double too_large = kUnbounded;
    for (int round = 0; round <= kMostRounds; ++round) {
      const std::vector<double> found = errors();
      const double share = plan_.budget.used(first_group(), found);
      const double error = curve.error(step);
      Index count = count_;
      double next = curve.step_for(error * kAim / std::max(share, 0x1p-8));
      if (share <= 1) {
        next = std::min(next, std::sqrt(step * too_large));
        if (share >= kEnough || share == 0 || (lowered && share > kWasteful) || round >= kMostRaises ||
            next < 1.02 * step ||
            plan_.budget.is_limited(first_group(), static_cast<Index>(found.size()), step * kUsualStep)) {
          return;
        }
      } else if (const double part = 1.3 * (share - kAim) / kGivenUp; part < 0.5 && count_ >= kShortRun && !lowered) {
        count = static_cast<Index>(std::ceil(part * static_cast<double>(count_)));
        next = curve.step_for(error * (1 - kGivenUp));
      } else {
        // A curve that is wrong must not keep the step from falling.
        next = round == kMostRounds ? 0 : std::clamp(next, step / 16, step / (1 + std::ldexp(0.004, round)));
      }
      lowered = share > 1;
      too_large = lowered ? step : too_large;
      step = count == count_ ? next : step;
      store_.drop_last(count);
      encode_last(count, next * kUsualStep);
    }
  }

private:
  // Tries other gains where the groups use their bounds unevenly. That can hide what samples have in common, so the old
  // ones come back if they seem to give fewer bytes. Bytes grow about as the root of the error that must be shed.
  void balance(double step) {
    const auto encode_again = [&] {
      store_.drop_last(count_);
      encode_last(count_, step * kUsualStep);
    };
    const auto likely_bytes = [&](const std::vector<double> &found) {
      return static_cast<double>(store_.size_of_last(count_)) * std::sqrt(plan_.budget.used(first_group(), found));
    };
    for (int round = 0; round < kMostBalancings; ++round) {
      const std::vector<double> before = errors();
      std::vector<double> gains = plan_.budget.balanced_gains(first_group(), before);
      if (gains.empty()) {
        return;
      }
      const double bytes = likely_bytes(before);
      plan_.budget.swap_gains(first_group(), gains);
      encode_again();
      if (likely_bytes(errors()) >= bytes) {
        plan_.budget.swap_gains(first_group(), gains);
        encode_again();
        return;
      }
    }
  }

  static double step_for(const ErrorCurve &curve) {
    return curve.values > 0 ? curve.step_for(kAim * curve.values / (kUsualStep * kUsualStep)) : 1;
  }

  // From every tile, unless a sample of them agree. A tile's curve takes about a third of its time.
  [[nodiscard]] ErrorCurve estimate() const {
    const Index sampled = count_ >= 2 * kLeastSampled ? std::clamp<Index>(count_ / 16, kLeastSampled, 256) : 0;
    std::vector<ErrorCurve> curves(sampled);
    Shape numbers;
    Sampler sampler;
    for (Index taken = 0; taken < sampled; ++taken) {
      const htcore::Range stretch = share_of(count_, sampled, taken);
      numbers.push_back(first_ + stretch.first + sampler.below(stretch.count));
    }
    parallel_for(sampled, plan_.options.threads,
                 [&](Index at) { curves[at] = tile_curve(plan_, plan_.tiling[numbers[at]]); });
    ErrorCurve sum;
    std::for_each(curves.begin(), curves.end(), [&](const ErrorCurve &curve) { sum += curve; });
    if (sum.values > 0) {
      const double step = step_for(sum);
      const double error = sum.error(step);
      double variance = 0;
      for (const ErrorCurve &curve : curves) {
        const double surprise = curve.error(step) - (error * curve.values / sum.values);
        variance += surprise * surprise;
      }
      if (variance < kLargestDoubt * kLargestDoubt * error * error) {
        return sum;
      }
    }
    const auto make = [&](Index task) {
      return std::binary_search(numbers.begin(), numbers.end(), first_ + task)
                 ? ErrorCurve()
                 : tile_curve(plan_, plan_.tiling[first_ + task]);
    };
    parallel_in_order(count_, plan_.options.threads, make,
                      [&](Index /*task*/, const ErrorCurve &curve) { sum += curve; });
    return sum;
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
  if (runs == 1 || count > kShortRun) {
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
