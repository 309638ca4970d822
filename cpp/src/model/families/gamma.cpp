// The outcome is exp(predictor) times a gamma error, with a mean of one and the given sd.
#include "smallarea/math/logarithms.hpp"
#include "smallarea/model/family.hpp"

namespace smallarea {
namespace {

struct GammaDensity {
  static constexpr Dispersion kDispersion = Dispersion::factor;

  explicit GammaDensity(double sd) : shape(1 / (sd * sd)) {}

  static double start(double y, double /*amount*/) { return std::log(y); }

  [[nodiscard]] Term term(double y, double amount, double predictor) const {
    const double ratio = y * lane::exp(-predictor);
    return {-amount * shape * (ratio + predictor), amount * shape * (ratio - 1)};
  }

  // This is the observed curvature, or more where that parabola would rise above a perfect fit: the
  // sd would then seem to be zero.
  [[nodiscard]] double information(double y, double amount, double predictor) const {
    const double ratio = y * lane::exp(-predictor);
    const double low = lane::at_most(lane::at_least(ratio, 1e-300), 0.999);
    const double least = lane::square(1 - low) / (2 * (low - 1 - lane::log(low)));
    return amount * shape * lane::at_least(ratio, least);
  }

  static Normaliser normaliser(const Vector& y, const Vector& amount, const Vector& power) {
    const Vector weight = amount.cwiseProduct(power);
    return [count = weight.sum(), logs = weight.dot(y.array().log().matrix())](double sd) {
      const double shape = 1 / (sd * sd);
      return count * (std::log(shape) / 2 + shape - stirling_remainder(shape)) + shape * logs;
    };
  }

  double shape;
};

const Registered<GammaDensity> kGammaFamily("gamma");

}  // namespace
}  // namespace smallarea
