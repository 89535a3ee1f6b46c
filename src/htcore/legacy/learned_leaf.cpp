#include "htcore/legacy/learned_leaf.hpp"

#include "htcore/factor/gram_schmidt.hpp"

#include <algorithm>
#include <cmath>

namespace htcore::legacy {
namespace {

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
    const double norm = std::sqrt(ordered_dot(levels, levels, count));
    mirror[pivot] += norm > 0 ? std::copysign(norm, levels[pivot]) : 1;
    const double factor = -2 / ordered_dot(mirror.data(), mirror.data(), count);
    std::vector<double> combined(length);
    for (Index row = 0; row < count; ++row) {
      if (mirror[row] != 0) {
        add_multiple(combined.data(), mirror[row], (*this)[row], length);
      }
    }
    for (Index row = 0; row < count; ++row) {
      if (mirror[row] != 0) {
        add_multiple((*this)[row], factor * mirror[row], combined.data(), length);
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

Matrix learned_basis(Vectors<const double> levels) {
  Matrix basis = cosines(levels.length, false);
  Remainder rest(basis);
  for (Index row = 0; row < std::min(levels.count, levels.length); ++row) {
    rest.take(levels[row]);
  }
  return basis;
}

} // namespace htcore::legacy
