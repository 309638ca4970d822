// A mixture of Student t densities, for hyperparameters whose posterior follows a curved ridge.
// That happens when two effects can explain the same variance.
#pragma once

#include <vector>

#include "smallarea/math/random.hpp"
#include "smallarea/sampler/hyper_mode.hpp"

namespace smallarea {

// Whether, two sds along some axis, much could be gained by moving along the others.
bool is_curved(const LogDensity& log_density, const HyperMode& mode);

class HyperMixture {
 public:
  // From components along the ridges, to which importance sampling adds one wherever the weights
  // are largest.
  HyperMixture(const LogDensity& log_density, const HyperMode& mode,
               const std::vector<HyperMode>& ridges);

  void draw(Random& random, Vector& h) const;
  [[nodiscard]] double log_density(const Vector& h) const;  // normalised

 private:
  // The `points` are columns, and their `weights` add up to their effective number.
  void refine(const Matrix& points, const Vector& weights);

  std::vector<HyperMode> components_;
  Vector shares_;
};

}  // namespace smallarea
