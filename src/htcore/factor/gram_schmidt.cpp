#include "htcore/factor/gram_schmidt.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace htcore {

double ordered_dot(const double *a, const double *b, Index size) {
  std::array<double, 8> sums{};
  Index at = 0;
  for (; at + 8 <= size; at += 8) {
    for (Index lane = 0; lane < 8; ++lane) {
      sums[lane] += a[at + lane] * b[at + lane];
    }
  }
  for (Index lane = 0; at + lane < size; ++lane) {
    sums[lane] += a[at + lane] * b[at + lane];
  }
  return ((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]));
}

void add_multiple(double *to, double factor, const double *vector, Index size) {
  for (Index at = 0; at < size; ++at) {
    to[at] += factor * vector[at];
  }
}

double orthonormalise_in_order(Vectors<double> vectors, Index first) {
  const Index length = vectors.length;
  double least = 1;
  for (Index number = first; number < vectors.count; ++number) {
    double *const vector = vectors[number];
    const double before = std::sqrt(ordered_dot(vector, vector, length));
    for (int pass = 0; pass < 2; ++pass) {
      for (Index other = 0; other < number; ++other) {
        add_multiple(vector, -ordered_dot(vector, vectors[other], length), vectors[other], length);
      }
    }
    const double norm = std::sqrt(ordered_dot(vector, vector, length));
    const bool kept = norm > before * 0x1p-20;
    least = std::min(least, kept ? norm / before : 0);
    std::transform(vector, vector + length, vector, [&](double value) { return kept ? value / norm : 0; });
  }
  return least;
}

} // namespace htcore
