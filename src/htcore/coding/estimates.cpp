#include "htcore/coding/estimates.hpp"

#include "htcore/coding/simd/table.hpp"
#include "htcore/kernels/isa.hpp"
#include "htcore/support/pool.hpp"

#include <algorithm>
#include <cmath>

namespace htcore::coding {
namespace {

constexpr Index kPiece = 1 << 16; // the unit of work

// The squared error and the bits.
std::array<double, 2> estimate_one(const float *values, Index size, double step) {
  constexpr Index kRun = 4096; // values summed in float32
  const auto inverse = static_cast<float>(std::min(1 / step, 1e30));
  std::array<double, 2> sums{};
  for (Index first = 0; first < size; first += kRun) {
    std::array<float, 2> pair{};
    kernel_table().coding->estimate(values + first, std::min(kRun, size - first), inverse, pair.data());
    sums = {sums[0] + (pair[0] * step * step), sums[1] + pair[1]};
  }
  return sums;
}

// Secants in logarithms, kept within a bracket.
double step_for(const std::vector<Sample> &samples, Index number, double error) {
  error = std::clamp(error, 0x1p-190, 0x1p190);
  double count = 0;
  for (const Sample &sample : samples) {
    count += sample.weight * static_cast<double>(sample.values.length);
  }
  double step = std::log(error / (simd::kFineError * count)) / 2;
  double low = step - 0.5;
  // With a larger step, one value that is not zero could use up all that is allowed.
  double high = (std::log(error) / 2) + 0.5;
  double slope = 1.5;
  std::array<double, 2> last{};
  for (int round = 0; round < 16 && high - low > 0.004; ++round) {
    double found = 0;
    for (const Sample &sample : samples) {
      found += sample.weight * estimate_one(sample.values[number], sample.values.length, std::exp(step))[0];
    }
    const double lacking = -std::log(std::clamp(found / error, 1e-6, 1e6));
    if (std::abs(lacking) < 0.002) {
      break;
    }
    (lacking > 0 ? low : high) = step;
    slope = round > 0 ? std::clamp((last[1] - lacking) / (step - last[0]), 0.01, 2.0) : slope;
    last = {step, lacking};
    const double guess = step + std::clamp(lacking / slope, -2.0, 2.0);
    step = guess > low && guess < high ? guess : (low + high) / 2;
  }
  return std::exp(step);
}

} // namespace

void estimate(Vectors<const float> values, const double *steps, double *errors, double *bits, int threads) {
  const Index pieces = ceil_div(values.length, kPiece);
  std::vector<std::array<double, 2>> sums(values.count * pieces);
  const int parts = threads_for(16.0 * static_cast<double>(values.size()), threads);
  parallel_for(parts, parts, [&](Index part) {
    const Range mine = share_of(values.count * pieces, parts, part);
    for (Index at = mine.first; at < mine.first + mine.count; ++at) {
      const Index first = at % pieces * kPiece;
      sums[at] = estimate_one(values[at / pieces] + first, std::min(kPiece, values.length - first), steps[at / pieces]);
    }
  });
  std::fill_n(errors, values.count, 0.0);
  std::fill_n(bits, values.count, 0.0);
  for (Index at = 0; at < values.count * pieces; ++at) {
    errors[at / pieces] += sums[at][0];
    bits[at / pieces] += sums[at][1];
  }
}

void steps_for(const std::vector<Sample> &samples, const double *errors, double *steps) {
  for (Index number = 0; number < samples.front().values.count; ++number) {
    steps[number] = step_for(samples, number, errors[number]);
  }
}

} // namespace htcore::coding
