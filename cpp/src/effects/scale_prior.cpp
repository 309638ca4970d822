#include "smallarea/effects/scale_prior.hpp"

#include <cmath>

namespace smallarea {
namespace {

// Keeps every square finite when an improper posterior lets a chain drift.
constexpr double kLargestCoordinate = 60;

}  // namespace

ScalePrior::ScalePrior(Family family, double shape, double scale, double upper, bool on_variance)
    : family_(family),
      shape_(shape),
      scale_(scale),
      power_(on_variance ? 2 : 1),
      largest_sd_(on_variance ? std::sqrt(upper) : upper) {
  require(shape > 0 && scale > 0 && upper > 0, "shape, scale and upper must be positive");
}

double ScalePrior::sd(double h) const { return 1 / (std::exp(-h) + 1 / largest_sd_); }

double ScalePrior::log_density(double h) const {
  if (!(std::abs(h) < kLargestCoordinate)) return -kInfinity;
  const double value = std::pow(sd(h), power_);
  const double ratio = value / scale_;
  // d value / d h is proportional to value * (1 - sd / largest sd).
  const double log_jacobian = std::log(value) - std::log1p(std::exp(h) / largest_sd_);
  switch (family_) {
    case Family::half_normal:
      return log_jacobian - ratio * ratio / 2;
    case Family::half_cauchy:
      return log_jacobian - std::log1p(ratio * ratio);
    case Family::inverse_gamma:
      return log_jacobian - (shape_ + 1) * std::log(ratio) - 1 / ratio;
    case Family::flat:
      break;
  }
  return log_jacobian;
}

}  // namespace smallarea
