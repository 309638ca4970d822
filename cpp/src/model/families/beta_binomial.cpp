// The outcome is a cluster's share of successes. The cluster's own chance has a beta distribution
// about the mean, with shapes that add up to 1 / sd^2.
//
// With step = sd^2, the chance of k successes in n trials is the binomial's, except that each power
// x^k becomes the rising product x (x + step) ... (x + (k - 1) step). Its logarithm is found
// directly, since a difference of log-gammas loses every digit as the step goes to zero.
#include "smallarea/model/family.hpp"

namespace smallarea {
namespace {

// These bounds keep a product of eight factors within the range of a double.
constexpr double kWidestLogOdds = 60;
constexpr double kLeastBetaStep = 1e-100;
constexpr double kLargestBetaStep = 1e20;

// The logarithm of a rising product, and its derivative in the first factor.
class RisingProduct {
 public:
  explicit RisingProduct(double sd)
      : step_(lane::at_most(lane::at_least(sd * sd, kLeastBetaStep), kLargestBetaStep)),
        per_step_(1 / step_) {}

  [[nodiscard]] double step() const { return step_; }

  // The product is moved up by eight steps, from where Stirling's series is good to 1e-12.
  [[nodiscard]] Term operator()(double first, double count) const {
    const double rise = count * step_;
    const double low = first + 8 * step_;
    const double high = low + rise;
    const double per_low = 1 / low;
    const double growth = lane::log1p(rise * per_low) * per_step_;
    const Term lost = eight_factors(first);
    const Term gained = eight_factors(first + rise);
    const Term at_low = stirling_series(per_low);
    const Term at_high = stirling_series(1 / high);
    return {lane::log(lost.value / gained.value) + count * (lane::log(high) - 1) +
                (low - step_ / 2) * growth + (at_high.value - at_low.value),
            (lost.slope / lost.value - gained.slope / gained.value) + growth +
                (at_high.slope - at_low.slope)};
  }

 private:
  // Returns the product itself and its derivative, by pairing the factors from both ends.
  [[nodiscard]] Term eight_factors(double first) const {
    const double ends = first * (first + 7 * step_);
    const double square = step_ * step_;
    const double outer = ends * (ends + 12 * square);
    const double inner = (ends + 6 * square) * (ends + 10 * square);
    const double in_ends = (ends + 6 * square) * inner + (ends + 8 * square) * outer;
    return {outer * inner, 2 * in_ends * (2 * first + 7 * step_)};
  }

  // Returns the remainder of log Gamma(x / step), and what its derivative in x has beyond the log.
  [[nodiscard]] Term stirling_series(double per_x) const {
    const double t = step_ * per_x;
    const double s = t * t;
    const double value =
        1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s * (1.0 / 1680 - s / 1188)));
    const double slope = 1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s * (1.0 / 240 - s / 132)));
    return {t * value, -per_x * (0.5 + t * slope)};
  }

  double step_;
  double per_step_;
};

struct BetaBinomialDensity {
  static constexpr Dispersion kDispersion = Dispersion::general;

  explicit BetaBinomialDensity(double sd) : rising(sd) {}

  static double start(double y, double amount) {
    return log_of_mean(y, amount) - log_of_mean(1 - y, amount);
  }

  // The term continues as a straight line beyond the widest log odds.
  [[nodiscard]] Term term(double y, double amount, double predictor) const {
    const double held = lane::at_most(lane::at_least(predictor, -kWidestLogOdds), kWidestLogOdds);
    const double odds = lane::exp(held);
    const double against = 1 / (1 + odds);
    const double chance = odds * against;
    const Term successes = rising(chance, amount * y);
    const Term failures = rising(against, amount * (1 - y));
    const double slope = chance * against * (successes.slope - failures.slope);
    return {successes.value + failures.value + slope * (predictor - held), slope};
  }

  // This is the binomial's information, over the cluster's design effect.
  [[nodiscard]] double information(double /*y*/, double amount, double predictor) const {
    const double small = lane::exp(-std::abs(predictor));
    const double effective = amount * (1 + rising.step()) / (1 + amount * rising.step());
    return effective * small / lane::square(1 + small);
  }

  static Normaliser normaliser(const Vector& y, const Vector& amount, const Vector& power) {
    require((y.array() >= 0).all() && (y.array() <= 1).all(), "shares must lie between 0 and 1");
    std::map<double, double> rows_with;
    for (Index i = 0; i < y.size(); ++i) rows_with[amount[i]] += power[i];
    return [rows_with](double sd) {
      const RisingProduct product(sd);
      double sum = 0;
      for (const auto& [trials, rows] : rows_with) sum -= rows * product(1, trials).value;
      return sum;
    };
  }

  RisingProduct rising;
};

const Registered<BetaBinomialDensity> kBetaBinomialFamily("beta_binomial");

}  // namespace
}  // namespace smallarea
