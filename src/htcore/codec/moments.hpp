// The size of some values, in forms that cannot overflow.
#pragma once

#include <algorithm>
#include <cmath>

namespace htcore::codec {

// A power of two that brings `peak` near 1.
inline double factor_for(double peak) {
  return std::ldexp(1.0, -std::clamp(std::ilogb(std::max(peak, 0x1p-1020)), -1020, 1020));
}

struct Moments {
  double count = 0, mean = 0;
  double deviation = 0; // the root mean square about the mean
  double low = 0, high = 0;

  [[nodiscard]] double peak() const { return std::max(-low, high); }

  // From multiples of 1 / `factor`. No moment is larger than the peak, but rounding could make one so, and infinite.
  [[nodiscard]] double unscaled(double moment, double factor) const {
    return std::clamp(moment / factor, -peak(), peak());
  }

  [[nodiscard]] double root_mean_square() const {
    const double factor = factor_for(peak());
    return unscaled(std::sqrt(((mean * factor) * (mean * factor)) + ((deviation * factor) * (deviation * factor))),
                    factor);
  }

  Moments &operator+=(const Moments &other) {
    if (count == 0 || other.count == 0) {
      return *this = count == 0 ? other : *this;
    }
    low = std::min(low, other.low);
    high = std::max(high, other.high);
    const double factor = factor_for(peak());
    const auto squared = [](double x) { return x * x; };
    const double share = other.count / (count += other.count);
    const double change = (other.mean * factor) - (mean * factor);
    deviation =
        unscaled(std::sqrt(((1 - share) * squared(deviation * factor)) + (share * squared(other.deviation * factor)) +
                           (share * (1 - share) * squared(change))),
                 factor);
    mean = unscaled((mean * factor) + (share * change), factor);
    return *this;
  }
};

} // namespace htcore::codec
