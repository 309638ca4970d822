// Each site's log-likelihood with a normal effect of its own integrated out, for cross-validation.
// Each costs 60 to 100 evaluations, and is good to about 1e-5. An sd of zero means no such effect.
#pragma once

#include <string>

#include "smallarea/sampler/likelihood.hpp"

namespace smallarea {

// Of independent sites, whose predictors have this `mean` and `sd`.
Vector integrated_terms(const Likelihood& likelihood, const Vector& mean, const Vector& sd,
                        Index threads);

struct Outcomes {
  std::string family;
  Vector outcome;
  Vector amount;
  Vector dispersion;
};

Vector integrated_terms(const Outcomes& outcomes, const Vector& mean, const Vector& sd,
                        Index threads);

}  // namespace smallarea
