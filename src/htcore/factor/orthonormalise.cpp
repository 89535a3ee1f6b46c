#include "htcore/factor/orthonormalise.hpp"

#include "htcore/factor/dense.hpp"
#include "htcore/support/workspace.hpp"

#include <cmath>
#include <numeric>

namespace htcore {
namespace {

using Blas = blas::Calls<double>;

void normalise(Vectors<double> vectors) {
  for (Index at = 0; at < vectors.count; ++at) {
    double *const vector = vectors[at];
    const double norm = std::sqrt(std::transform_reduce(vector, vectors[at + 1], vector, 0.0));
    const double factor = norm > 0 ? 1 / norm : 0;
    std::transform(vector, vectors[at + 1], vector, [factor](double value) { return value * factor; });
  }
}

bool near_identity(Vectors<double> products) {
  double distance = 0;
  for (Index i = 0; i < products.count; ++i) {
    for (Index j = 0; j < products.count; ++j) {
      const double off = products[i][j] - (i == j ? 1 : 0);
      distance += off * off;
    }
  }
  return distance < 0.25;
}

} // namespace

// Projection and QR repeat until a projection has cancelled little, so left no error to magnify.
// The vectors are then so well conditioned that a Cholesky factor finishes them exactly.
bool orthonormalise(Vectors<double> fresh, Vectors<const double> basis, int threads) {
  constexpr int kMostRounds = 5;
  const Index count = fresh.count;
  const Workspace<double> storage(count * std::max(count, basis.count));
  const Vectors<double> inside{storage.data(), count, basis.count};
  const Vectors<double> products{storage.data(), count, count};
  normalise(fresh);
  for (int round = 0; count > 0 && round < kMostRounds; ++round) {
    if (basis.count > 0) {
      multiply(1.0, 'T', basis, 'N', fresh, 0.0, inside, threads);
      multiply(-1.0, 'N', basis, 'N', inside, 1.0, fresh, threads);
    }
    multiply(1.0, 'T', fresh, 'N', fresh, 0.0, products, threads);
    if (near_identity(products) && Blas::potrf(count, products.data)) {
      const int parts = threads_for(static_cast<double>(fresh.size() * count) / 8, threads);
      parallel_for(parts, parts, [&](Index part) {
        const Range rows = share_of(fresh.length, parts, part);
        Blas::trsm(rows.count, count, products.data, count, fresh.data + rows.first, fresh.length);
      });
      return true;
    }
    Blas::qr(fresh.length, count, fresh.data);
  }
  return count == 0;
}

} // namespace htcore
