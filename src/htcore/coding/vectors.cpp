#include "htcore/coding/vectors.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace htcore::coding {
namespace {

// Term i goes to sum i mod 8, and the sums are added pairwise.
double dot(const double *a, const double *b, Index size) {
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

void add(double *to, double factor, const double *vector, Index size) {
  for (Index at = 0; at < size; ++at) {
    to[at] += factor * vector[at];
  }
}

// The rows of a matrix from some row on: the directions that no learned vector has taken.
class Remainder {
public:
  explicit Remainder(Matrix &rows) : rows_(rows) {}

  [[nodiscard]] Index size() const { return rows_.rows - taken_; }
  double *operator[](Index row) const { return rows_[taken_ + row]; }

  // Reflects the rows so that the one nearest to this combination of them becomes it, and takes that one.
  void take(const double *levels) {
    const Index count = size();
    const Index length = rows_.columns;
    std::vector<double> mirror(levels, levels + count);
    const auto by_size = [](double a, double b) { return std::abs(a) < std::abs(b); };
    const Index pivot = std::max_element(mirror.begin(), mirror.end(), by_size) - mirror.begin();
    const double norm = std::sqrt(dot(levels, levels, count));
    mirror[pivot] += norm > 0 ? std::copysign(norm, levels[pivot]) : 1;
    const double factor = -2 / dot(mirror.data(), mirror.data(), count);
    std::vector<double> combined(length);
    for (Index row = 0; row < count; ++row) {
      if (mirror[row] != 0) {
        add(combined.data(), mirror[row], (*this)[row], length);
      }
    }
    for (Index row = 0; row < count; ++row) {
      if (mirror[row] != 0) {
        add((*this)[row], factor * mirror[row], combined.data(), length);
      }
    }
    std::rotate((*this)[0], (*this)[pivot], (*this)[pivot + 1]);
    ++taken_;
  }

private:
  Matrix &rows_;
  Index taken_ = 0;
};

} // namespace

double orthonormalise_in_order(Vectors<double> vectors, Index first) {
  const Index length = vectors.length;
  double least = 1;
  for (Index number = first; number < vectors.count; ++number) {
    double *const vector = vectors[number];
    const double before = std::sqrt(dot(vector, vector, length));
    for (int pass = 0; pass < 2; ++pass) {
      for (Index other = 0; other < number; ++other) {
        add(vector, -dot(vector, vectors[other], length), vectors[other], length);
      }
    }
    const double norm = std::sqrt(dot(vector, vector, length));
    const bool kept = norm > before * 0x1p-20;
    least = std::min(least, kept ? norm / before : 0);
    std::transform(vector, vector + length, vector, [&](double value) { return kept ? value / norm : 0; });
  }
  return least;
}

Matrix learned_basis(Vectors<const double> levels) {
  Matrix basis = cosines(levels.length, false);
  Remainder rest(basis);
  for (Index row = 0; row < std::min(levels.count, levels.length); ++row) {
    rest.take(levels[row]);
  }
  return basis;
}

Matrix learned_levels(Vectors<const double> wanted, const double *steps) {
  const Index size = wanted.length;
  Matrix directions(size, size);
  for (Index at = 0; at < size; ++at) {
    directions[at][at] = 1;
  }
  Remainder rest(directions);
  Matrix levels(std::min(wanted.count, size), size);
  for (Index row = 0; row < levels.rows; ++row) {
    double *const found = levels[row];
    double peak = 1e-12;
    for (Index at = 0; at < rest.size(); ++at) {
      found[at] = dot(rest[at], wanted[row], size);
      peak = std::max(peak, std::abs(found[at]));
    }
    const double step = std::clamp(steps[row], peak * 0x1p-40, peak * 0.7);
    std::transform(found, found + rest.size(), found, [&](double value) { return std::round(value / step) + 0.0; });
    rest.take(found);
  }
  return levels;
}

} // namespace htcore::coding
