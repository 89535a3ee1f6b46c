// The leading directions of a matrix: as few as leave out no more than an allowance of its energy.
#pragma once

#include "htcore/support/view.hpp"
#include "htcore/support/workspace.hpp"

#include <vector>

namespace htcore {

struct Limits {
  double allowance; // the sum of squared singular values that may be left out
  Index most;       // of vectors
};

struct Truncation {
  Workspace<double> storage;
  Vectors<double> vectors; // strongest first
  double lost = 0;

  // Keeps room for the leading vectors, given each one's energy in descending order and that of any beyond them.
  static Truncation choose(const std::vector<double> &energies, double beyond, Limits limits, Index length) {
    Truncation kept;
    kept.lost = beyond;
    auto count = static_cast<Index>(energies.size());
    for (; count > 0 && (count > limits.most || kept.lost + energies[count - 1] <= limits.allowance); --count) {
      kept.lost += energies[count - 1];
    }
    kept.storage = Workspace<double>(count * length);
    kept.vectors = {kept.storage.data(), count, length};
    return kept;
  }
};

} // namespace htcore
