// The squared error of some coefficients, as a function of the quantiser's step.
#pragma once

#include "htcore/codec/common.hpp"

namespace htcore::codec {

struct ErrorCurve {
  // The coefficients, and the sum of their squares, by the step at which they become 0.
  std::array<double, simd::kStepBins> counts{}, squares{};
  double values = 0; // that they stand for

  // Values that no step in reach makes 0.
  void add_large(double count);
  ErrorCurve &operator+=(const ErrorCurve &other);

  [[nodiscard]] double error(double step) const;
  // The step that gives this error. If none gives so much, the least that makes all coefficients 0.
  [[nodiscard]] double step_for(double wanted) const;
};

} // namespace htcore::codec
