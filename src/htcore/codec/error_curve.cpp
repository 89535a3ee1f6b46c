#include "htcore/codec/error_curve.hpp"

#include <algorithm>
#include <cmath>

namespace htcore::codec {
namespace {

// Of a coefficient that is not 0, in squared steps: 1/12 for large ones, and this much less for those that would become
// 0 at up to kNearSteps times the step, where the dead zone and the bias show.
constexpr double kDeadZoneSaving = 0.006;
constexpr double kNearSteps = 4;

double first_step(int bin) {
  return std::ldexp(simd::kOctaveBins + (bin % simd::kOctaveBins), (bin / simd::kOctaveBins) - 10);
}

} // namespace

void ErrorCurve::add_large(double count) {
  values += count;
  counts.back() += count;
  squares.back() += count * first_step(simd::kStepBins) * first_step(simd::kStepBins);
}

ErrorCurve &ErrorCurve::operator+=(const ErrorCurve &other) {
  for (int bin = 0; bin < simd::kStepBins; ++bin) {
    counts[bin] += other.counts[bin];
    squares[bin] += other.squares[bin];
  }
  values += other.values;
  return *this;
}

double ErrorCurve::error(double step) const {
  double sum = 0;
  for (int bin = 0; bin < simd::kStepBins; ++bin) {
    if (counts[bin] > 0) {
      const double first = bin == 0 ? 0 : first_step(bin);
      const double zeroed = std::clamp((step - first) / (first_step(bin + 1) - first), 0.0, 1.0);
      const double rounding = (1.0 / 12) - (kDeadZoneSaving * std::min(kNearSteps * step / first_step(bin + 1), 1.0));
      sum += (zeroed * squares[bin]) + ((1 - zeroed) * counts[bin] * rounding * step * step);
    }
  }
  return sum;
}

double ErrorCurve::step_for(double wanted) const {
  int bins = simd::kStepBins;
  while (bins > 0 && counts[bins - 1] == 0) {
    --bins;
  }
  double high = first_step(bins);
  double low = 0x1p-40;
  for (int round = 0; round < 18; ++round) {
    const double middle = std::sqrt(low * high);
    (error(middle) <= wanted ? low : high) = middle;
  }
  return low;
}

} // namespace htcore::codec
