// What quantising would cost, judged from a few of a latent's values. Only the writer runs this.
#pragma once

#include "htcore/support/view.hpp"

namespace htcore::coding {

// For each vector of values, at its own step: the squared error, and a figure that grows as the bits do.
void estimate(Vectors<const float> values, const double *steps, double *errors, double *bits, int threads);

// Each value stands for `weight` of its latent.
struct Sample {
  Vectors<const float> values;
  double weight;
};

// The step for each vector at which the samples together leave that squared error.
void steps_for(const std::vector<Sample> &samples, const double *errors, double *steps);

} // namespace htcore::coding
