// Measures decoded values against their originals, by every bound on values.
#pragma once

#include "htcore/support/index.hpp"

#include <limits>

namespace htcore::codec {

// Over the values that are finite in the original. A decoded value that is not finite has an infinite error.
struct ValueErrors {
  double count = 0, largest = 0, norm = 0;
  double low = std::numeric_limits<double>::infinity(), high = -low; // of the original, over both parts if complex
  double pointwise = 0;    // the largest error over max(|x|, floor), if there is a floor
  double sign_changes = 0; // zeros that are none any more, and values that have crossed 0, if they are counted
};

struct Comparison {
  Index groups, size; // each group has `size` values, one after the other
  bool complex;
  const double *floors; // for each field, or null; group g is of field g mod `fields`
  Index fields;
  bool counts_signs;
};

// Writes one result for each group.
template <class T>
void compare_values(const T *given, const T *decoded, const Comparison &what, int threads, ValueErrors *results);

} // namespace htcore::codec
