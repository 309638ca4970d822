// The outcome is normal about the predictor.
#include "smallarea/model/family.hpp"

namespace smallarea {
namespace {

struct NormalDensity {
  static constexpr Dispersion kDispersion = Dispersion::quadratic;

  explicit NormalDensity(double sd) : precision(1 / (sd * sd)) {}

  static double start(double y, double /*amount*/) { return y; }

  [[nodiscard]] Term term(double y, double amount, double predictor) const {
    const double slope = amount * precision * (y - predictor);
    return {-slope * (y - predictor) / 2, slope};
  }

  [[nodiscard]] double information(double /*y*/, double amount, double /*predictor*/) const {
    return amount * precision;
  }

  static Normaliser normaliser(const Vector& /*y*/, const Vector& /*amount*/, const Vector& power) {
    return [count = power.sum()](double sd) { return -count * std::log(sd); };
  }

  double precision;
};

const Registered<NormalDensity> kNormalFamily("normal");

}  // namespace
}  // namespace smallarea
