#include "htcore/factor/svd.hpp"

#include "htcore/support/blas.hpp"

#include <algorithm>

namespace htcore {

template <class T> Truncation truncated_svd(Vectors<const T> rows, Limits limits) {
  const Index k = std::min(rows.count, rows.length);
  const Workspace<T> values(k);
  const Workspace<T> right(k * rows.length);
  const Workspace<T> left(k * rows.count);
  // LAPACK sees the transpose, so our left vectors are the rows of its V^T.
  if (k > 0) {
    blas::Calls<T>::svd(rows.length, rows.count, rows.data, values.data(), right.data(), left.data());
  }
  std::vector<double> energies(k);
  std::transform(values.data(), values.data() + k, energies.begin(), [](double value) { return value * value; });
  Truncation kept = Truncation::choose(energies, 0, limits, rows.count);
  for (Index vector = 0; vector < kept.vectors.count; ++vector) {
    for (Index at = 0; at < rows.count; ++at) {
      kept.vectors[vector][at] = left[(at * k) + vector];
    }
  }
  return kept;
}

template Truncation truncated_svd(Vectors<const float>, Limits);
template Truncation truncated_svd(Vectors<const double>, Limits);

} // namespace htcore
