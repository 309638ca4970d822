// The outcome is Poisson about its mean times a gamma error, of mean one and the given sd.

#include "smallarea/math/logarithms.hpp"
#include "smallarea/model/family.hpp"

namespace smallarea {
namespace {

struct NegativeBinomialDensity {
  static constexpr Dispersion kDispersion = Dispersion::general;

  explicit NegativeBinomialDensity(double sd) : variance(sd * sd) {}

  static double start(double y, double amount) { return log_of_mean(y, amount); }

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

  static Normaliser normaliser(const Vector& y, const Vector& amount, const Vector& power) {
    std::map<double, double> rows_with;
    for (Index i = 0; i < y.size(); ++i) {
      // Rounding error must not split the rows of one whole count.
      const double product = y[i] * amount[i];
      const double whole = std::round(product);
      const double count = std::abs(product - whole) < 1e-12 * whole ? whole : product;
      require(count >= 0, "counts must not be negative");
      rows_with[count] += power[i];
    }
    return [rows_with](double sd) {
      const double shape = 1 / (sd * sd);
      const double common = stirling_remainder(shape);
      double sum = 0;
      for (const auto& [count, rows] : rows_with) {
        sum += rows * ((count + shape - 0.5) * std::log1p(count / shape) - count +
                       stirling_remainder(count + shape) - common);
      }
      return sum;
    };
  }

  double variance;
};

const Registered<NegativeBinomialDensity> kNegativeBinomialFamily("negative_binomial");

}  // namespace
}  // namespace smallarea
