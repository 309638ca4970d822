// Fits the quadratic that stands in for a joint likelihood: first at the posterior mode, and then
// from the slope and information averaged over the approximation itself.
#pragma once

#include <memory>

#include "smallarea/math/parallel.hpp"
#include "smallarea/sampler/hyper_mode.hpp"
#include "smallarea/sampler/joint/gaussian.hpp"

namespace smallarea {

struct JointFit {
  std::unique_ptr<JointGaussian> gaussian;  // it refers to the model
  HyperMode mode;
  Vector mean;  // of x, at that mode
};

JointFit fit_jointly(const JointModel& model, const Vector& start, const Control& control);

LogDensity marginal_of(JointFactor& factor, const Control& control);

}  // namespace smallarea
