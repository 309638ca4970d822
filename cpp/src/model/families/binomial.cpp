// The outcome is a share of successes, whose log odds is the predictor.
#include "smallarea/model/family.hpp"

namespace smallarea {
namespace {

struct BinomialDensity {
  static constexpr Dispersion kDispersion = Dispersion::none;

  explicit BinomialDensity(double /*sd*/) {}

  static double start(double y, double amount) {
    return log_of_mean(y, amount) - log_of_mean(1 - y, amount);
  }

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

const Registered<BinomialDensity> kBinomialFamily("binomial");

}  // namespace
}  // namespace smallarea
