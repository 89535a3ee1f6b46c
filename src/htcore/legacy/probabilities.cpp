#include "htcore/legacy/probabilities.hpp"

#include <cmath>
#include <numeric>

namespace htcore::legacy {
namespace {

constexpr std::uint16_t kLongestPause = 256;
// The first probabilities weigh as much as this many symbols and flags. Old counts fade past the third number.
constexpr double kInitialSymbols = 32;
constexpr std::uint32_t kInitialFlags = 16;
constexpr std::uint64_t kMostSymbols = 4096;
// How much later than halfway a value rounds up to the next index.
constexpr double kDeadZone = 0.125;

// The share of a Student's t of six degrees of freedom that lies beyond +-t.
double tail_share(double t) {
  const double rest = 6 / (6 + (t * t));
  const double sine = t / std::sqrt(6 + (t * t));
  return rest < 1e-3 ? rest * rest * rest * 0.3125 : 1 - (sine * (1 + (rest * (0.5 + (0.375 * rest)))));
}

// The middle of a class.
double guess_of(int found) { return std::ldexp(1 + (((found % 4) + 0.5) / 4), (found / 4) - 10) - 0x1p-10; }

// The scale at which the mean magnitude is `guess`.
double scale_for(double guess) {
  constexpr double kMeanMagnitude = 0.9186;
  double low = 0;
  double high = 8;
  for (int round = 0; guess < 4 && round < 24; ++round) {
    const double middle = (low + high) / 2;
    double mean = 0;
    for (int index = 1; index <= 64; ++index) {
      mean += tail_share((index - 0.5 + kDeadZone) / middle);
    }
    (mean < guess ? low : high) = middle;
  }
  return guess < 4 ? low : guess / kMeanMagnitude;
}

Distribution initial_distribution(int found, double scale, bool is_odd) {
  const auto from = [&](int symbol) {
    if (symbol == 0 || symbol == kSymbols) {
      return symbol == 0 ? 1.0 : 0.0;
    }
    const double index = std::ldexp(symbol, shift_of(found));
    const double odd = index == 1 ? 0.25 : 0.5;
    return tail_share((index - 0.5 + kDeadZone - (is_odd ? odd : 0)) / scale);
  };
  Distribution distribution{};
  for (int symbol = 0; symbol < kSymbols; ++symbol) {
    distribution.counts[symbol] =
        static_cast<std::uint32_t>((from(symbol) - from(symbol + 1)) * kInitialSymbols * Distribution::kCount) + 1;
  }
  distribution.pause = 2;
  distribution.refresh();
  return distribution;
}

Statistics make_statistics() {
  Statistics statistics{};
  for (int found = 0; found < simd::kTables; ++found) {
    const double scale = scale_for(guess_of(found));
    statistics.magnitudes[found] = initial_distribution(found, scale, false);
    statistics.magnitudes[simd::kTables + found] = initial_distribution(found, scale, true);
  }
  statistics.until_nonzero = statistics.magnitudes;
  for (int found = 0; found < kFlagClasses; ++found) {
    const double guess = guess_of(found);
    const Flag flag{static_cast<std::uint32_t>(0x1p30 * guess / (1 + guess)), kInitialFlags};
    statistics.rows[found] = statistics.groups[0][found] = statistics.groups[1][found] = flag;
  }
  return statistics;
}

} // namespace

void Distribution::refresh() {
  const std::uint64_t total = std::accumulate(counts.begin(), counts.end(), std::uint64_t{0});
  // Every symbol keeps a width of one.
  const std::uint64_t unit = (std::uint64_t{kCertain - kSymbols} << 32) / std::max<std::uint64_t>(total, 1);
  std::uint64_t sum = 0;
  for (int symbol = 0; symbol < kSymbols; ++symbol) {
    starts[symbol] = static_cast<std::uint16_t>(((sum * unit) >> 32) + symbol);
    sum += counts[symbol];
  }
  starts[kSymbols] = kCertain;
  if (total > kMostSymbols * kCount) {
    for (std::uint32_t &count : counts) {
      count -= count / 4;
    }
  }
  left = pause = std::min<std::uint16_t>(pause + (pause / 2), kLongestPause);
}

const Statistics &initial_statistics() {
  static const Statistics statistics = make_statistics();
  return statistics;
}

} // namespace htcore::legacy
