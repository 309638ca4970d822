// The outcome is a count per unit of exposure, whose log mean is the predictor.
#include "smallarea/model/family.hpp"

namespace smallarea {
namespace {

struct PoissonDensity {
  static constexpr Dispersion kDispersion = Dispersion::none;

  explicit PoissonDensity(double /*sd*/) {}

  static double start(double y, double amount) { return log_of_mean(y, amount); }

  static Term term(double y, double amount, double predictor) {
    const double mean = lane::exp(predictor);
    return {amount * (y * predictor - mean), amount * (y - mean)};
  }

  static double information(double /*y*/, double amount, double predictor) {
    return amount * lane::exp(predictor);
  }
};

const Registered<PoissonDensity> kPoissonFamily("poisson");

}  // namespace
}  // namespace smallarea
