#include "htcore/codec/budget.hpp"

#include "htcore/codec/tile_format.hpp"

#include <numeric>

namespace htcore::codec {
namespace {

// Leaves room for the rounding in our own sums, and in those of a user who checks the bound.
constexpr double kMargin = 1 - 4e-6;
// Between these, a tolerance has all its digits and a finite reciprocal.
constexpr double kLeastTolerance = 0x1p-1020;
constexpr double kLargestTolerance = 0x1p1020;
// Samples whose tolerances differ by less than this factor all take the tightest, since dividing them by unequal gains
// would make them less alike.
constexpr double kEvenRatio = 1.2;
// Gains are changed if the mean group uses less than this share of what the worst uses.
constexpr double kUneven = 0.7;
// A group of fewer values does not count towards that mean, since its error varies too much by chance.
constexpr double kLeastBalanced = 256;
// Both parts of a complex number may be off at once.
constexpr double kPartShare = 0.7071;
// If `pointwise_rtol` allows no value more than this many times the least that it allows one, all take that least.
// The tiles then have all modes, and a transform saves more than this loses.
constexpr double kEvenLimits = 2;

double in_range(double tolerance) { return tolerance >= kLeastTolerance ? std::min(tolerance, kLargestTolerance) : 0; }

} // namespace

bool ErrorBudget::needs_ranges(const Options &options) {
  const Bounds &bounds = options.bounds;
  return !bounds.lossless() && !options.repeatable && (!bounds.range_error.empty() || !bounds.pointwise_rtol.empty());
}

ErrorBudget::ErrorBudget(const Options &options, const Tiling &tiling, const std::vector<Moments> &moments)
    : bounds_(options.bounds), peers_(options.peers), subdomain_(options.roles.subdomain()), complex_(tiling.complex),
      fields_(tiling.fields()) {
  const Bounds &bounds = options.bounds;
  set_limits(options, moments);
  if (!bounds.relative()) {
    gains_.resize(limits_.size());
    std::transform(limits_.begin(), limits_.end(), gains_.begin(), Scaling::storable_gain);
    if (needs_ranges(options) && tiling.roles.samples) {
      even_gains(tiling.tile[0]);
    }
    return;
  }
  batch_ = bounds.per_sample ? BatchNorm() : batch_norm(moments);
  const double overall = batch_.count > 0 ? std::sqrt(batch_.squares / batch_.count) : 0;
  for (std::size_t group = 0; group < moments.size(); ++group) {
    const double size = bounds.per_sample ? size_of(moments[group]) : overall * batch_.scales[group];
    counts_.push_back(moments[group].count);
    tolerances_.push_back(in_range(kMargin * bounds.rtol * size));
    gains_.push_back(limit(static_cast<Index>(group)) > 0 ? Scaling::storable_gain(tolerances_.back()) : 0);
  }
  if (bounds.per_sample && tiling.roles.samples) {
    even_gains(tiling.tile[0]);
  }
}

void ErrorBudget::set_limits(const Options &options, const std::vector<Moments> &moments) {
  const bool by_group = needs_ranges(options);
  const double part = complex_ ? kPartShare : 1;
  for (Index group = 0; group < (by_group ? static_cast<Index>(moments.size()) : fields_); ++group) {
    const Index field = group % fields_;
    double limit = part * Bounds::of_field(bounds_.max_error, field, kUnbounded);
    if (by_group && !bounds_.range_error.empty()) { // in halves, since the range may overflow
      const double half = (moments[group].high / 2) - (moments[group].low / 2);
      limit = std::min(limit, 2 * part * kMargin * Bounds::of_field(bounds_.range_error, field, 0) * half);
    }
    if (by_group && !bounds_.pointwise_rtol.empty()) {
      const auto [rtol, floor] = pointwise(field);
      const double least = rtol * std::max({moments[group].low, -moments[group].high, floor});
      limit = std::min(limit, rtol * std::max(moments[group].peak(), floor));
      limit = limit > kEvenLimits * least ? limit : std::min(limit, least);
    }
    limits_.push_back(bounds_.limits_values() ? in_range(limit) : kUnbounded);
  }
}

std::pair<double, double> ErrorBudget::pointwise(Index field) const {
  const double floor = Bounds::of_field(bounds_.pointwise_floor, field, 0);
  const double part = complex_ && floor > 0 ? kPartShare : 1;
  return {part * kMargin * Bounds::of_field(bounds_.pointwise_rtol, field, 0), floor};
}

// The root mean square to which `rtol` is relative. Normalising leaves nothing of a constant.
double ErrorBudget::size_of(const Moments &group) const {
  if (bounds_.normalisation != Normalisation::none && group.low == group.high) {
    return 0;
  }
  // The means of tiles are rounded, which can pass for deviation.
  return bounds_.normalisation == Normalisation::zscore ? std::max(group.deviation - (0x1p-50 * group.peak()), 0.0)
                                                        : group.root_mean_square();
}

ErrorBudget::BatchNorm ErrorBudget::batch_norm(const std::vector<Moments> &moments) const {
  const Peers others = subdomain_ ? Peers() : peers_; // a subdomain's moments are already those of the whole batch
  double peak = 0;
  double longest = 1;
  for (const Moments &group : moments) {
    peak = std::max(peak, group.peak());
    longest = std::max(longest, group.count);
  }
  const std::vector<double> largest = others.gather({peak, longest});
  for (std::size_t at = 0; at < largest.size(); at += 2) {
    peak = std::max(peak, largest[at]);
    longest = std::max(longest, largest[at + 1]);
  }
  BatchNorm norm;
  for (const Moments &group : moments) {
    const double size = size_of(group);
    const std::array<double, 4> by_normalisation{peak, size > 0 ? group.peak() : 0,
                                                 size * std::sqrt(group.count / longest), size};
    if (const double scale = norm.scales.emplace_back(by_normalisation[static_cast<int>(bounds_.normalisation)]);
        scale > 0) {
      norm.count += group.count;
      norm.squares += group.count * (size / scale) * (size / scale);
    }
  }
  const std::vector<double> sums = others.sum({norm.count, norm.squares});
  return {std::move(norm.scales), sums[0], sums[1]};
}

void ErrorBudget::even_gains(Index samples) {
  const auto groups = static_cast<Index>(gains_.size());
  for (Index slab = 0; slab < groups; slab += samples * fields_) {
    const Index end = std::min(slab + (samples * fields_), groups);
    for (Index first = slab; first < slab + fields_; ++first) {
      double least = kUnbounded;
      double most = 0;
      for (Index group = first; group < end; group += fields_) {
        least = gains_[group] > 0 ? std::min(least, gains_[group]) : least;
        most = std::max(most, gains_[group]);
      }
      for (Index group = first; most < kEvenRatio * least && group < end; group += fields_) {
        gains_[group] = std::min(gains_[group], least);
      }
    }
  }
}

double ErrorBudget::used(Index first, const std::vector<double> &errors) const {
  if (!bounds_.per_sample) {
    const double sum = std::accumulate(errors.begin(), errors.end(), 0.0);
    return sum > 0 ? sum / batch_.count : 0;
  }
  double worst = 0;
  for (std::size_t group = 0; group < errors.size(); ++group) {
    worst = errors[group] > 0 ? std::max(worst, errors[group] / counts_[first + group]) : worst;
  }
  return worst;
}

bool ErrorBudget::is_limited(Index first, Index count, double step) const {
  for (Index group = first; group < first + count; ++group) {
    if (gain(group) > 0 && step * gain(group) < 2 * limit(group)) {
      return false;
    }
  }
  return true;
}

std::vector<double> ErrorBudget::balanced_gains(Index first, const std::vector<double> &errors) const {
  const auto share = [&](std::size_t group) { return errors[group] / counts_[first + group]; };
  double sum = 0;
  double count = 0;
  for (std::size_t group = 0; bounds_.per_sample && group < errors.size(); ++group) {
    const bool counts = errors[group] > 0 && counts_[first + group] >= kLeastBalanced;
    sum += counts ? share(group) : 0;
    count += counts ? 1 : 0;
  }
  if (count < 2 || sum > kUneven * count * used(first, errors)) {
    return {};
  }
  std::vector<double> gains(gains_.begin() + first, gains_.begin() + first + static_cast<Index>(errors.size()));
  for (std::size_t group = 0; group < errors.size(); ++group) {
    if (errors[group] > 0) { // where most coefficients are 0, an error grows about as the step does
      const double factor = std::clamp(1 / std::sqrt(share(group) * std::sqrt(share(group))), 0.25, 4.0);
      gains[group] = Scaling::storable_gain(in_range(gains[group] * factor));
    }
  }
  return gains;
}

double ErrorBudget::relative_error(const std::vector<Moments> &moments, const std::vector<double> &errors) const {
  const auto groups = static_cast<Index>(errors.size());
  if (bounds_.per_sample) {
    const std::vector<double> whole = peers_.sum(errors);
    double worst = 0;
    for (Index group = 0; group < groups; ++group) {
      if (whole[group] > 0) {
        const double error = std::sqrt(whole[group] / moments[group].count) * tolerance(group);
        worst = std::max(worst, error / size_of(moments[group]));
      }
    }
    return worst;
  }
  const BatchNorm norm = bounds_.relative() ? batch_ : batch_norm(moments);
  double sum = 0;
  for (Index group = 0; group < groups; ++group) {
    if (errors[group] > 0) {
      const double error = std::sqrt(errors[group]) * (tolerance(group) / norm.scales[group]);
      sum += error * error;
    }
  }
  sum = peers_.sum({sum})[0];
  return sum > 0 ? std::sqrt(sum / norm.squares) : 0;
}

} // namespace htcore::codec
