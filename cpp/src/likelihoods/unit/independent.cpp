#include "smallarea/likelihoods/unit/independent.hpp"

#include <utility>

namespace smallarea {

IndependentOutcomes::IndependentOutcomes(const std::string& family, UnitRows rows)
    : family_(family_named(family)), rows_(std::move(rows)) {
  require(rows_.outcome.allFinite() && rows_.weight.allFinite(), "the rows must be finite");
  normaliser_ = family_.normaliser(rows_.outcome, rows_.weight);
}

double IndependentOutcomes::evaluate(const Vector& x, double dispersion, Vector& gradient,
                                     Vector& scratch) const {
  gradient.setZero(x.size());
  scratch.resize(kTileRows);
  double sum = normaliser_(dispersion);
  for (const Span tile : rows_.tiles) {
    rows_.design->multiply(tile, x, scratch.data());
    sum += family_.sum_terms({rows_.outcome, rows_.weight, tile}, dispersion, scratch.data());
    rows_.design->add_transposed(tile, scratch.data(), gradient);
  }
  return sum;
}

Information IndependentOutcomes::information(const Matrix& points, double dispersion) const {
  Vector sum = Vector::Zero(rows_.outcome.size());
  for (const auto& point : points.colwise()) {
    family_.add_information(all_rows(), dispersion, rows_.design->times(point).data(), sum.data());
  }
  return {rows_.design->gram(sum / static_cast<double>(points.cols())), Matrix(unknowns(), 0)};
}

Scaling IndependentOutcomes::scaling(const Vector& origin, double dispersion) const {
  if (family_.dispersion() == Dispersion::none) return {};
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
