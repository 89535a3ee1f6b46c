#include "htcore/factor/eigenvectors.hpp"

#include "htcore/factor/dense.hpp"

#include <algorithm>

namespace htcore {
namespace {

// G becomes (I - U U^T) G (I - U U^T).
template <class T> void deflate(Vectors<T> gram, Vectors<const double> given, int threads) {
  const Workspace<T> storage(2 * given.size());
  const Vectors<T> basis{storage.data(), given.count, given.length};
  const Vectors<T> inside{storage.data() + given.size(), given.count, given.length};
  std::copy_n(given.data, given.size(), basis.data);
  multiply<T>(1, 'N', gram, 'N', basis, 0, inside, threads);
  multiply<T>(-1, 'N', inside, 'T', basis, 1, gram, threads);
  multiply<T>(1, 'T', gram, 'N', basis, 0, inside, threads);
  multiply<T>(-1, 'N', basis, 'T', inside, 1, gram, threads);
}

} // namespace

template <class T>
Truncation leading_eigenvectors(Vectors<const double> gram, Vectors<const double> basis, Limits limits, int threads) {
  const Index n = gram.length;
  double trace = 0;
  for (Index at = 0; at < n; ++at) {
    trace += gram[at][at];
  }
  if (trace <= limits.allowance) {
    return Truncation::choose({}, trace, limits, n);
  }
  const Workspace<T> storage(n * (n + 1));
  const Vectors<T> matrix{storage.data(), n, n};
  T *const values = matrix[n];
  std::transform(gram.data, gram[n], matrix.data, [&](double value) { return static_cast<T>(value / trace); });
  if (basis.count > 0) {
    deflate(matrix, basis, threads);
  }
  blas::Calls<T>::syevd(n, matrix.data, values);
  std::vector<double> energies(n - basis.count);
  for (Index at = 0; at < n - basis.count; ++at) {
    energies[at] = std::max<double>(values[n - 1 - at], 0) * trace;
  }
  Truncation kept = Truncation::choose(energies, 0, limits, n);
  for (Index at = 0; at < kept.vectors.count; ++at) {
    std::copy_n(matrix[n - 1 - at], n, kept.vectors[at]);
  }
  return kept;
}

template Truncation leading_eigenvectors<float>(Vectors<const double>, Vectors<const double>, Limits, int);
template Truncation leading_eigenvectors<double>(Vectors<const double>, Vectors<const double>, Limits, int);

} // namespace htcore
