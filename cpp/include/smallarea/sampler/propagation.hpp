// Fits the pseudo-likelihood of independent sites by expectation propagation.
//
// Each round gives every site the prior implied by all the others (its cavity), and picks the
// pseudo-observation that reproduces the mean and variance of its true posterior under that prior.
// The slope and curvature are thereby averaged over the posterior, not taken at its mode.
#pragma once

#include <cmath>

#include "smallarea/math/parallel.hpp"
#include "smallarea/sampler/hyper_mode.hpp"
#include "smallarea/sampler/site_moments.hpp"

namespace smallarea {

// A pseudo-likelihood cannot have negative precision, so where the true one curves upwards it
// understates the evidence for a larger site sd. This bounded term restores the slope at `anchor`.
struct Tilt {
  double slope = 0;
  double anchor = 0;

  [[nodiscard]] double operator()(const Vector& h) const {
    return slope * std::tanh(h[0] - anchor);
  }
};

// The tilted marginal of the Gaussian model: the best cheap guess at the true one.
LogDensity tilted_marginal(Factor& factor, Tilt tilt, const Control& control);

struct Propagation {
  SiteFits fits;
  Tilt tilt;
  Vector hyperparameters;  // the mode
  Vector shared;           // the mean there
  Normals cavity;          // this and `posterior` are empty for a Gaussian likelihood
  Normals posterior;
};

Propagation propagate(const LatentModel& model, const Control& control);

}  // namespace smallarea
