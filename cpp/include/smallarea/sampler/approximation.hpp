// All that the chains share: the fitted Gaussian model, and the proposals made from it.
// It decides how fast they mix, and never what they converge to.
#pragma once

#include <memory>

#include "smallarea/math/parallel.hpp"
#include "smallarea/sampler/hyper_proposal.hpp"
#include "smallarea/sampler/site_mixture.hpp"

namespace smallarea {

struct Approximation {
  std::unique_ptr<const GaussianModel> gaussian;
  bool is_exact;     // the Gaussian model is the true one
  Indices order;     // for each site of `gaussian`, its place in the model that was given
  Index hard_sites;  // how many, from the first, a normal fits poorly
  SiteFits fits;
  HyperProposal proposal;
};

Approximation approximate(const LatentModel& model, const Control& control);

}  // namespace smallarea
