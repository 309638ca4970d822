// Distributions of one outcome given its linear predictor, and a dispersion that reads like an sd.
//
// `term` is the part of the log-density that depends on the predictor, with its slope, and
// `information` the expected curvature. `normaliser` is the rest, per unit of weight.
#pragma once

#include <cmath>
#include <cstdint>

#include "smallarea/likelihoods/links.hpp"

namespace smallarea {

enum class Family : std::uint8_t { normal, binomial };

struct Term {
  double value;
  double slope;
};

struct NormalFamily {
  explicit NormalFamily(double sd) : precision(1 / (sd * sd)) {}

  [[nodiscard]] Term term(double y, double predictor) const {
    const double slope = precision * (y - predictor);
    return {-slope * (y - predictor) / 2, slope};
  }
  [[nodiscard]] double information(double /*predictor*/) const { return precision; }
  [[nodiscard]] double normaliser() const { return std::log(precision) / 2; }

  double precision;
};

// The outcome is the share of successes, and the weight counts the trials.
struct BinomialFamily {
  explicit BinomialFamily(double /*dispersion*/) {}

  static Term term(double y, double predictor) {
    const double small = lane::exp(-std::abs(predictor));
    const double chance = lane::choose(predictor > 0, 1, small) / (1 + small);
    return {y * predictor - lane::at_least(predictor, 0) - lane::log(1 + small), y - chance};
  }
  static double information(double predictor) {
    const double small = lane::exp(-std::abs(predictor));
    return small / lane::square(1 + small);
  }
  static double normaliser() { return 0; }

  double precision = 1;
};

// Calls `visitor` with the family's type, so that its loop is compiled for that family.
template <class Visitor>
auto with_family(Family family, double dispersion, Visitor visitor) {
  if (family == Family::binomial) return visitor(BinomialFamily(dispersion));
  return visitor(NormalFamily(dispersion));
}

}  // namespace smallarea
