// Student's t for the area effects, written as a normal whose scale differs from area to area.
#pragma once

#include <cmath>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/random.hpp"
#include "smallarea/model/parameter.hpp"

namespace smallarea {

struct StudentTails {
  // The degrees of freedom are two more than this, so that the effects have a variance.
  Parameter excess_degrees;
  // No area's variance exceeds the usual one by more than the square of this. The exponential of
  // an unbounded t has no mean.
  double bound = kInfinity;
};

// The prior of the scale that multiplies one area's sd.
//
// The squared scale is (1 + c) / (g + c), where c = (sd / bound)^2, and g is a chi-squared variable
// over its degrees of freedom. Without a bound that makes the effect a t, with the scale `sd`.
class MixingScale {
 public:
  // The sampler keeps the score of g between these, which cuts off under 1e-5 of the prior.
  static constexpr double kLowestScore = -7.5;
  static constexpr double kHighestScore = 4.5;

  MixingScale(const StudentTails& tails, double sd, double excess_degrees);

  struct Value {
    double scale;
    double log_density;  // of the score
  };
  // The score is an increasing function of g that is nearly standard normal, whatever the degrees
  // of freedom. It need not be exactly so, since its true density is returned.
  [[nodiscard]] Value at(double score) const {
    // `slope` is the derivative of log g in `x`. This hyperbola has the right value and derivative
    // at the mode, where x is one, and the right growth in the lower tail.
    const double x = 1 + spread_ * (score - spread_ / 3);
    const double slope = (std::sqrt(x * x + 8) - x) / 2;
    const double log_slope = lane::log(slope);
    const double log_g = (1 - slope * slope) / 2 - 2 * log_slope;
    const double g = lane::exp(log_g);
    return {scale_of(g), log_constant_ + shape_ * (log_g - g) + log_slope};
  }

  [[nodiscard]] double draw(Random& random) const {
    return scale_of(random.gamma(shape_) / shape_);
  }

 private:
  [[nodiscard]] double scale_of(double g) const { return std::sqrt((1 + floor_) / (g + floor_)); }

  double shape_;   // half the degrees of freedom
  double spread_;  // about the sd of log g
  double floor_;   // c
  double log_constant_;
};

inline MixingScale::MixingScale(const StudentTails& tails, double sd, double excess_degrees)
    : shape_(1 + excess_degrees / 2),
      spread_(1 / std::sqrt(shape_)),
      floor_(lane::square(sd / tails.bound)),
      log_constant_((shape_ - 0.5) * std::log(shape_) - std::log(std::tgamma(shape_))) {}

}  // namespace smallarea
