// Fits the transport and the Gaussian approximation of a model with several outcomes, in turns.
#pragma once

#include <memory>
#include <optional>

#include "smallarea/likelihoods/outcomes/sites.hpp"
#include "smallarea/sampler/joint/fit.hpp"

namespace smallarea {

// Typical values, for a level that is drawn given the coefficients and all the hyperparameters.
struct GivenValues {
  Vector shared;
  Vector hyperparameters;  // of the effects
};

// Sets up `model`, to which the result refers.
JointFit fit_outcomes(const Prior& prior, const std::shared_ptr<const OutcomeSites>& sites,
                      const std::optional<GivenValues>& given, JointModel& model,
                      const Control& control);

}  // namespace smallarea
