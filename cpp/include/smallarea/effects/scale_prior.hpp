// The prior of a standard deviation, seen from the unbounded coordinate that the sampler moves.
#pragma once

#include <cstdint>

#include "smallarea/math/types.hpp"

namespace smallarea {

class ScalePrior {
 public:
  enum class Family : std::uint8_t { flat, half_normal, half_cauchy, inverse_gamma };

  // The family describes the sd, or with `on_variance` its square; `upper` cuts off the same.
  ScalePrior(Family family, double shape, double scale, double upper, bool on_variance);

  // exp(h), or under an upper limit a logistic curve that starts like it.
  [[nodiscard]] double sd(double h) const;
  // Up to a constant, and with the Jacobian.
  [[nodiscard]] double log_density(double h) const;

 private:
  Family family_;
  double shape_;
  double scale_;
  double power_;
  double largest_sd_;
};

}  // namespace smallarea
