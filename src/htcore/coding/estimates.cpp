#include "htcore/coding/estimates.hpp"

#include <algorithm>
#include <cstring>

namespace htcore::coding {
namespace {

using Floats = float __attribute__((vector_size(16)));
using Integers = std::int32_t __attribute__((vector_size(16)));

Floats smaller(Floats a, Floats b) { return a < b ? a : b; }
Floats larger(Floats a, Floats b) { return a > b ? a : b; }

// To within 0.01, for values from 1 up.
Floats log2_of(Floats value) {
  const auto bits = (Integers)value - (127 << 23);
  const Floats part = __builtin_convertvector(bits & ((1 << 23) - 1), Floats) * 0x1p-23F;
  return (__builtin_convertvector(bits, Floats) * 0x1p-23F) + (0.346F * part * (1 - part));
}

} // namespace

void estimate(Vectors<const float> values, const double *steps, double *errors, double *bits) {
  constexpr Index kRun = 1024; // values summed in float32
  for (Index number = 0; number < values.count; ++number) {
    const auto inverse = static_cast<float>(std::min(1 / steps[number], 1e30));
    errors[number] = bits[number] = 0;
    for (Index first = 0; first < values.length; first += kRun) {
      Floats error{};
      Floats logs{};
      const Index end = std::min(first + kRun, values.length);
      for (Index at = first; at < end; at += 4) {
        Floats found{};
        if (at + 4 <= end) {
          std::memcpy(&found, values[number] + at, sizeof found);
        } else {
          std::copy(values[number] + at, values[number] + end, reinterpret_cast<float *>(&found));
        }
        found *= inverse;
        const Floats square = smaller(found * found, Floats{} + 1e30F);
        // Small values become zeros; the others keep the trellis's usual error.
        error += smaller(smaller(square, Floats{} + 0.53F), larger(1 - (0.46F * square), Floats{} + 0.228F));
        logs += log2_of(1 + (1.8F * square));
      }
      errors[number] += (error[0] + error[1]) + (error[2] + error[3]);
      bits[number] += 0.5 * ((logs[0] + logs[1]) + (logs[2] + logs[3]));
    }
    errors[number] *= steps[number] * steps[number];
  }
}

} // namespace htcore::coding
