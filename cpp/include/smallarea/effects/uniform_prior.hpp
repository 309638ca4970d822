// The uniform prior of a correlation or a share, seen from the unbounded coordinate that is moved.
#pragma once

#include <cmath>

#include "smallarea/math/types.hpp"

namespace smallarea {

// From `lower` to one.
struct UniformPrior {
  // Nearer to its ends, a precision is too close to singular. This cuts off 1e-5 of the prior.
  static constexpr double kLargestCoordinate = 12;

  double lower;

  [[nodiscard]] double value(double h) const { return lower + (1 - lower) / (1 + std::exp(-h)); }
  [[nodiscard]] static double log_density(double h) {
    return std::abs(h) < kLargestCoordinate ? -2 * std::log(std::cosh(h / 2)) : -kInfinity;
  }
};

}  // namespace smallarea
