// Finds where to linearise a level's totals: at the fit that the linearisation itself gives.
#pragma once

#include "smallarea/likelihoods/block/sites.hpp"
#include "smallarea/math/parallel.hpp"

namespace smallarea {

struct Pilot {
  LatentModel model;  // of the sites, for the sampler
  Vector shared;
  Vector hyperparameters;
};

Pilot fit_pilot(const Blocks& blocks, const Level& level, const Control& control);

// The same for a level that is drawn given the coefficients and hyperparameters of `groups`.
Pilot fit_conditional_pilot(const Blocks& blocks, const Level& level, const Pilot& groups,
                            const Control& control);

}  // namespace smallarea
