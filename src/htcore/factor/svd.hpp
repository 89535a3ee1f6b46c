#pragma once

#include "htcore/factor/truncation.hpp"

namespace htcore {

// The leading left singular vectors of a row-major matrix, whose rows are `rows`' vectors.
template <class T> Truncation truncated_svd(Vectors<const T> rows, Limits limits);

} // namespace htcore
