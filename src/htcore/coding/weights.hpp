// Fits the weights of the coder's guesses to some levels. Only the writer runs this.
#pragma once

#include "htcore/coding/context.hpp"

namespace htcore::coding {

// From about `samples` of the levels, starting at the model's weights. Those within the row may be left at zero.
template <class T>
WeightCodes fit_weights(const T *levels, bool trellis, const Model &model, bool in_row, Index samples, int threads);

} // namespace htcore::coding
