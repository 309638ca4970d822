#include "smallarea/likelihoods/unit/independent.hpp"

#include <cmath>

namespace smallarea {
namespace {

// log Gamma(x), less Stirling's formula. Differences of it lose no digits when x is huge.
double stirling_remainder(double x) {
  double sum = 0;
  while (x < 15) {
    sum += (x + 0.5) * std::log1p(1 / x) - 1;
    x += 1;
  }
  const double s = 1 / (x * x);
  return sum + (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s / 1680))) / x;
}

}  // namespace

IndependentOutcomes::IndependentOutcomes(Family family, UnitRows rows)
    : family_(family), rows_(std::move(rows)), total_weight_(rows_.weight.sum()) {
  require(rows_.outcome.allFinite() && rows_.weight.allFinite(), "the rows must be finite");
  if (family == Family::gamma) total_log_ = rows_.weight.dot(rows_.outcome.array().log().matrix());
  if (family != Family::negative_binomial) return;
  for (Index i = 0; i < rows_.outcome.size(); ++i) {
    const double count = std::round(rows_.outcome[i] * rows_.weight[i]);
    require(count >= 0, "counts must not be negative");
    ++counts_[count];
  }
}

double IndependentOutcomes::evaluate(const Vector& x, double dispersion, Vector& gradient,
                                     Vector& scratch) const {
  gradient.setZero(x.size());
  scratch.resize(kTileRows);
  double* work = scratch.data();
  double sum = normaliser(dispersion);
  with_family(family_, dispersion, [&](auto family) {
    for (const Span tile : rows_.tiles) {
      rows_.design->multiply(tile, x, work);
      const double* y = rows_.outcome.data() + tile.first;
      const double* weight = rows_.weight.data() + tile.first;
      sum += vector_sum(tile.count, [=](Index i) {
        const Term term = family.term(y[i], weight[i], work[i]);
        work[i] = term.slope;
        return term.value;
      });
      rows_.design->add_transposed(tile, work, gradient);
    }
  });
  return sum;
}

Information IndependentOutcomes::information(const Matrix& points, double dispersion) const {
  return with_family(family_, dispersion, [&](auto family) {
    const auto curvature = [=](double y, double weight, double predictor) {
      return family.information(y, weight, predictor);
    };
    return Information{rows_.averaged_gram(points, curvature), Matrix(unknowns(), 0)};
  });
}

Scaling IndependentOutcomes::scaling(const Vector& origin, double dispersion) const {
  if (family_ == Family::binomial || family_ == Family::poisson) return {};
  if (family_ != Family::negative_binomial) {
    return {1 / (dispersion * dispersion), normaliser(dispersion)};
  }
  // Here the dispersion does not factor out. The scaling is exact at the origin, and keeps the
  // total information right.
  const NegativeBinomialFamily family(dispersion);
  const Vector predictor = rows_.design->times(origin);
  const double* eta = predictor.data();
  const double* y = rows_.outcome.data();
  const double* weight = rows_.weight.data();
  const double information = vector_sum(
      predictor.size(), [=](Index i) { return family.information(y[i], weight[i], eta[i]); });
  const double height = vector_sum(
      predictor.size(), [=](Index i) { return family.term(y[i], weight[i], eta[i]).value; });
  return {information, height + normaliser(dispersion)};
}

double IndependentOutcomes::normaliser(double dispersion) const {
  const double shape = 1 / (dispersion * dispersion);
  if (family_ == Family::normal) return total_weight_ * std::log(shape) / 2;
  if (family_ == Family::gamma) {
    return total_weight_ * (std::log(shape) / 2 + shape - stirling_remainder(shape)) +
           shape * total_log_;
  }
  double sum = 0;
  const double common = counts_.empty() ? 0 : stirling_remainder(shape);
  for (const auto& [count, rows] : counts_) {
    sum += rows * ((count + shape - 0.5) * std::log1p(count / shape) - count +
                   stirling_remainder(count + shape) - common);
  }
  return sum;
}

}  // namespace smallarea
