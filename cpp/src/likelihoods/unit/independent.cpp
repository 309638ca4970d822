#include "smallarea/likelihoods/unit/independent.hpp"

#include <utility>

namespace smallarea {

IndependentOutcomes::IndependentOutcomes(const std::string& family, UnitRows rows,
                                         Parameters parameters, std::optional<Vector> power)
    : family_(family_named(family)), rows_(std::move(rows)), power_(std::move(power)) {
  require(rows_.outcome.allFinite() && rows_.weight.allFinite(), "the rows must be finite");
  require(!power_ || (power_->size() == rows_.outcome.size() && power_->allFinite() &&
                      (power_->array() >= 0).all()),
          "power must have one finite value per row, and none negative");
  require_dispersion(family_, parameters);
  this->parameters = std::move(parameters);
  normaliser_ = family_.normaliser(rows_.outcome, rows_.weight,
                                   power_.value_or(Vector::Ones(rows_.outcome.size())));
}

double IndependentOutcomes::evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                                     Vector& scratch) const {
  const double dispersion = dispersion_in(values);
  gradient.setZero(x.size());
  scratch.resize(kTileRows);
  double sum = normaliser_(dispersion);
  for (const Span tile : rows_.tiles) {
    rows_.design->multiply(tile, x, scratch.data());
    sum += family_.sum_terms(rows_in(tile), dispersion, scratch.data());
    rows_.design->add_transposed(tile, scratch.data(), gradient);
  }
  return sum;
}

Information IndependentOutcomes::information(const Matrix& points, ParameterValues values) const {
  Vector sum = Vector::Zero(rows_.outcome.size());
  for (const auto& point : points.colwise()) {
    family_.add_information(all_rows(), dispersion_in(values), rows_.design->times(point).data(),
                            sum.data());
  }
  return {rows_.design->gram(sum / static_cast<double>(points.cols())), Matrix(unknowns(), 0)};
}

Scaling IndependentOutcomes::scaling(const Vector& origin, ParameterValues values) const {
  if (family_.dispersion() == Dispersion::none) return {};
  const double dispersion = dispersion_in(values);
  if (family_.dispersion() != Dispersion::general) {
    return {1 / (dispersion * dispersion), normaliser_(dispersion)};
  }
  // Here the dispersion does not factor out. The scaling is exact at the origin, and keeps the
  // total information right.
  Vector predictor = rows_.design->times(origin);
  Vector information = Vector::Zero(predictor.size());
  family_.add_information(all_rows(), dispersion, predictor.data(), information.data());
  const double height = family_.sum_terms(all_rows(), dispersion, predictor.data());
  return {information.sum(), height + normaliser_(dispersion)};
}

}  // namespace smallarea
