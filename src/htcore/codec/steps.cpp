#include "htcore/codec/steps.hpp"

namespace htcore::codec {
namespace {

// Between these, a group's step has a finite reciprocal and all its digits.
constexpr double kLeastStep = 0x1p-1021;
constexpr double kLargestStep = 0x1p1020;
// Of scaled values, whose float32 rounding must stay well below a step, and further below a limit.
constexpr double kLargestScaled = 0x1p20;
constexpr double kLargestLimited = 0x1p17;

} // namespace

double spacing(Type type, double peak) {
  constexpr std::array<int, 3> kDigits{10, 23, 52};
  constexpr std::array<double, 3> kLeastNormal{0x1p-14, 0x1p-126, 0x1p-1022};
  const int at = static_cast<int>(type) - static_cast<int>(Type::f16);
  return std::ldexp(1.0, std::ilogb(std::max(peak, kLeastNormal[at])) - kDigits[at]);
}

StepChoice::StepChoice(const ErrorBudget &budget, const Options &options, const Tile &tile,
                       const std::vector<Range> &ranges, const Shape &valid, double step)
    : type_(real_type(options.type)), ranges_(ranges), repeatable_(options.repeatable) {
  wanted_.step = step;
  wanted_.ranges.assign(tile.fields, {kUnbounded, -kUnbounded});
  double least = kUnbounded;
  double most = 0;
  for (Index group = 0; group < tile.groups(); ++group) {
    const Range &own = ranges[group];
    const double gain = budget.gain(budget.number(tile, group));
    // A sample of zeros comes back as zeros, and so does one that normalising makes zeros.
    const bool kept = options.roles.samples && (own.low == 0 || options.bounds.normalisation != Normalisation::none);
    const bool constant = own.low == own.high && (gain == 0 || kept || valid[group] == 0);
    exact_ = exact_ || (gain == 0 && !constant);
    wanted_.gains.push_back(constant ? 0 : gain);
    wanted_.constants.push_back(own.low);
    limits_.push_back(budget.limit(budget.number(tile, group)));
    if (!constant) {
      if (!options.bounds.pointwise_rtol.empty()) {
        const auto [rtol, floor] = budget.pointwise(tile.first_field + (group % tile.fields));
        logarithmic_ = logarithmic_ || repeatable_ || limits_.back() > rtol * std::max({own.low, -own.high, floor});
      }
      Range &field = wanted_.ranges[group % tile.fields];
      field = {std::min(field.low, own.low), std::max(field.high, own.high)};
      least = std::min(least, gain);
      most = std::max(most, gain);
    }
  }
  for (Range &range : wanted_.ranges) {
    range = range.low <= range.high ? range : Range{};
  }
  exact_ = exact_ || most == 0 || step == 0;
  if (!exact_ && (least == most || is_integer(type_))) {
    drop_gains(wanted_);
  }
}

// All groups take the smallest step.
void StepChoice::drop_gains(Scaling &scaling) {
  double least = kUnbounded;
  bool constants = false;
  for (double &gain : scaling.gains) {
    least = gain > 0 ? std::min(least, gain) : least;
    constants = constants || gain == 0;
    gain = gain > 0 ? 1 : 0;
  }
  scaling.step *= scaling.gains.empty() ? 1 : least;
  scaling.gains.resize(constants ? scaling.gains.size() : 0);
}

// The largest step that gives no group more than bound(its number), nor more than `rtol` wants.
template <class Bound> double StepChoice::least_step(const Scaling &scaling, const Bound &bound) const {
  double step = std::min(scaling.step, kLargestStep);
  for (Index group = 0; group < static_cast<Index>(limits_.size()); ++group) {
    if (const double gain = scaling.gain(group); gain > 0) {
      step = std::min(step, std::min(bound(group), kLargestStep) / gain);
    }
  }
  return step;
}

double StepChoice::largest(const Scaling &scaling) const {
  double largest = 0;
  for (Index group = 0; group < static_cast<Index>(ranges_.size()); ++group) {
    if (scaling.gain(group) > 0) {
      const simd::Scale scale = scaling.scale(group);
      const double size = std::max(ranges_[group].high - scale.centre, scale.centre - ranges_[group].low);
      largest = scale.unit >= kLeastStep ? std::max(largest, size / scale.unit) : kUnbounded;
    }
  }
  return largest;
}

double StepChoice::levels() const {
  Scaling scaling = wanted_;
  scaling.step = least_step(scaling, [&](Index group) { return 2 * limits_[group]; });
  return exact_ ? kUnbounded : largest(scaling);
}

// What is left of the limit after float64 arithmetic on the field's values, and their rounding to its type.
double StepChoice::room(Index group) const {
  const double peak = wanted_.ranges[group % wanted_.ranges.size()].peak();
  if (is_integer(type_)) { // an error below n + 0.5 rounds to at most n
    return std::floor(limits_[group]) + 0.49 - (0x1p-50 * peak);
  }
  return (limits_[group] * (1 - 0x1p-20)) - (0x1p-50 * peak) - (0.501 * spacing(type_, peak));
}

// For floats, whose other steps depend on their size. This one has few digits, so the type holds its multiples exactly.
std::optional<Scaling> StepChoice::repeatable_grid() const {
  constexpr std::array<int, 3> kDigits{1, 5, 16};
  const double most = std::min(2 * limits_[0] * (1 - 0x1p-12), kLargestStep);
  const double last_digit =
      std::ldexp(1.0, std::ilogb(most) + 1 - kDigits[static_cast<int>(type_) - static_cast<int>(Type::f16)]);
  Scaling scaling = wanted_;
  scaling.step = std::floor(most / last_digit) * last_digit;
  const double peak = scaling.ranges[0].peak();
  // A smaller value has no level but 0.
  const bool held = logarithmic_ || peak < scaling.step / 4 || spacing(type_, peak + scaling.step) <= last_digit;
  return held && largest(scaling) <= kLargestWhole ? std::optional(scaling) : std::nullopt;
}

std::optional<Scaling> StepChoice::grid(bool whole) const {
  if (exact_) {
    return std::nullopt;
  }
  if (repeatable_ && !is_integer(type_) && (!whole || limits_[0] > 0.5)) {
    return repeatable_grid();
  }
  Scaling scaling = wanted_;
  bool roomy = true;
  for (Index group = 0; group < static_cast<Index>(limits_.size()); ++group) {
    roomy = roomy && (scaling.gain(group) == 0 || room(group) >= limits_[group] / 2);
  }
  if (is_integer(type_)) { // a whole step loses nothing to rounding
    scaling.step = std::max(
        std::floor(least_step(scaling, [&](Index group) { return (2 * std::floor(limits_[group])) + 1; })), 1.0);
  } else if (roomy) {
    scaling.step = least_step(scaling, [&](Index group) { return 2 * room(group); });
  } else { // nor does a power of two
    drop_gains(scaling);
    const double step = least_step(scaling, [&](Index group) { return 2 * limits_[group]; });
    scaling.step = std::ldexp(1.0, std::ilogb(std::max(step, kLeastStep / 2)));
  }
  scaling.step = Scaling::storable_step(scaling.step);
  if (whole &&
      std::all_of(scaling.gains.begin(), scaling.gains.end(), [&](double gain) { return gain * scaling.step <= 1; }) &&
      (!scaling.gains.empty() || scaling.step <= 1)) {
    return Scaling();
  }
  return largest(scaling) <= kLargestWhole ? std::optional(scaling) : std::nullopt;
}

std::optional<TransformScaling> StepChoice::transform(const std::vector<double> &means) const {
  if (exact_ || logarithmic_ || repeatable_) {
    return std::nullopt;
  }
  TransformScaling found{wanted_, std::nullopt, 1};
  Scaling &scaling = found.scaling;
  for (std::size_t field = 0; field < means.size(); ++field) {
    const Range &range = scaling.ranges[field];
    const double width = range.high - range.low;
    if (width > kLargestStep) {
      return std::nullopt;
    }
    const double share = width > 0 ? std::clamp((means[field] - range.low) / width, 0.0, 1.0) : 0;
    // A group with a far smaller step than others has far smaller values, which another centre would dwarf.
    double least = kUnbounded;
    double most = 0;
    for (std::size_t group = field; group < scaling.gains.size(); group += means.size()) {
      least = scaling.gains[group] > 0 ? std::min(least, scaling.gains[group]) : least;
      most = std::max(most, scaling.gains[group]);
    }
    scaling.centres.push_back(most > 4 * least ? 0 : static_cast<std::uint8_t>((254 * share) + 1.5));
  }
  scaling.step = Scaling::storable_step(least_step(scaling, [&](Index group) { return 2 * limits_[group]; }));
  const double size = largest(scaling);
  if (size > (limits_[0] < kUnbounded ? kLargestLimited : kLargestScaled)) {
    return std::nullopt;
  }
  found.largest_step = static_cast<float>(std::min(wanted_.step / scaling.step, 1024.0));
  if (limits_[0] < kUnbounded) {
    Scaling unbounded = scaling;
    unbounded.step = kUnbounded;
    const double least = least_step(unbounded, [&](Index group) { return room(group); }) / scaling.step;
    const double limit = (std::min(least, 0x1p24) * (1 - 0x1p-20)) - (0x1p-22 * size);
    if (limit < 0.25) {
      return std::nullopt;
    }
    found.limit = static_cast<float>(limit);
  }
  return found;
}

} // namespace htcore::codec
