// Each site's posterior under a normal prior and its true likelihood, by quadrature.
// The sites must be independent. Each function costs about twenty passes over the data.
#pragma once

#include "smallarea/sampler/site_mixture.hpp"

namespace smallarea {

struct Normals {
  Vector mean;
  Vector variance;
};

Normals site_moments(const Likelihood& likelihood, const SiteFits& fits, const Normals& prior);

// The chi-squared divergence of each posterior from the prior times the fitted pseudo-likelihood.
Vector site_misfits(const Likelihood& likelihood, const SiteFits& fits, const Normals& prior);

}  // namespace smallarea
