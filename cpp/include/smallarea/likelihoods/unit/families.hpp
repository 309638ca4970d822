// Distributions of one outcome given its linear predictor, and a dispersion that reads like an sd.
//
// `term` is the part of the log-density that depends on the predictor, with its slope, and
// `information` about its curvature. An outcome is a mean over its `amount`: of trials, of
// exposure, or for the normal and the gamma of like units.
#pragma once

#include <cmath>
#include <cstdint>

#include "smallarea/math/elementary.hpp"

namespace smallarea {

enum class Family : std::uint8_t { normal, binomial, poisson, gamma, negative_binomial };

struct Term {
  double value;
  double slope;
};

struct NormalFamily {
  explicit NormalFamily(double sd) : precision(1 / (sd * sd)) {}

  [[nodiscard]] Term term(double y, double amount, double predictor) const {
    const double slope = amount * precision * (y - predictor);
    return {-slope * (y - predictor) / 2, slope};
  }
  [[nodiscard]] double information(double /*y*/, double amount, double /*predictor*/) const {
    return amount * precision;
  }

  double precision;
};

struct BinomialFamily {
  explicit BinomialFamily(double /*dispersion*/) {}

  static Term term(double y, double amount, double predictor) {
    const double small = lane::exp(-std::abs(predictor));
    const double chance = lane::choose(predictor > 0, 1, small) / (1 + small);
    const double value = y * predictor - lane::at_least(predictor, 0) - lane::log(1 + small);
    return {amount * value, amount * (y - chance)};
  }
  static double information(double /*y*/, double amount, double predictor) {
    const double small = lane::exp(-std::abs(predictor));
    return amount * small / lane::square(1 + small);
  }
};

struct PoissonFamily {
  explicit PoissonFamily(double /*dispersion*/) {}

  static Term term(double y, double amount, double predictor) {
    const double mean = lane::exp(predictor);
    return {amount * (y * predictor - mean), amount * (y - mean)};
  }
  static double information(double /*y*/, double amount, double predictor) {
    return amount * lane::exp(predictor);
  }
};

// The mean times an error with a mean of one and the given sd.
struct GammaFamily {
  explicit GammaFamily(double sd) : shape(1 / (sd * sd)) {}

  [[nodiscard]] Term term(double y, double amount, double predictor) const {
    const double ratio = y * lane::exp(-predictor);
    return {-amount * shape * (ratio + predictor), amount * shape * (ratio - 1)};
  }
  // The observed curvature, or more where that parabola would rise above a perfect fit: the sd
  // would then seem to be zero.
  [[nodiscard]] double information(double y, double amount, double predictor) const {
    const double ratio = y * lane::exp(-predictor);
    const double low = lane::at_most(lane::at_least(ratio, 1e-300), 0.999);
    const double least = lane::square(1 - low) / (2 * (low - 1 - lane::log(low)));
    return amount * shape * lane::at_least(ratio, least);
  }

  double shape;
};

// Poisson about the mean times such a gamma error.
struct NegativeBinomialFamily {
  explicit NegativeBinomialFamily(double sd) : variance(sd * sd) {}

  [[nodiscard]] Term term(double y, double amount, double predictor) const {
    const double count = amount * y;
    const double mean = amount * lane::exp(lane::at_most(predictor, 300));
    const double excess = variance * mean;
    return {count * lane::at_most(predictor, 300) - (count + 1 / variance) * lane::log1p(excess),
            (count - mean) / (1 + excess)};
  }
  [[nodiscard]] double information(double /*y*/, double amount, double predictor) const {
    return 1 / (lane::exp(-predictor) / amount + variance);
  }

  double variance;
};

// Calls `visitor` with the family, so that its loop is compiled for that family.
template <class Visitor>
auto with_family(Family family, double dispersion, Visitor visitor) {
  switch (family) {
    case Family::binomial:
      return visitor(BinomialFamily(dispersion));
    case Family::poisson:
      return visitor(PoissonFamily(dispersion));
    case Family::gamma:
      return visitor(GammaFamily(dispersion));
    case Family::negative_binomial:
      return visitor(NegativeBinomialFamily(dispersion));
    case Family::normal:
      break;
  }
  return visitor(NormalFamily(dispersion));
}

}  // namespace smallarea
