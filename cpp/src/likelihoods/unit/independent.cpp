#include "smallarea/likelihoods/unit/independent.hpp"

namespace smallarea {

IndependentOutcomes::IndependentOutcomes(Family family, UnitRows rows)
    : family_(family), rows_(std::move(rows)), total_weight_(rows_.weight.sum()) {}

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
        const Term term = family.term(y[i], work[i]);
        work[i] = weight[i] * term.slope;
        return weight[i] * term.value;
      });
      rows_.design->add_transposed(tile, work, gradient);
    }
  });
  return sum;
}

Information IndependentOutcomes::information(const Matrix& points, double dispersion) const {
  return with_family(family_, dispersion, [&](auto family) {
    const auto curvature = [=](double /*y*/, double predictor) {
      return family.information(predictor);
    };
    return Information{rows_.averaged_gram(points, curvature), Matrix(unknowns(), 0)};
  });
}

double IndependentOutcomes::precision(double dispersion) const {
  return with_family(family_, dispersion, [](auto family) { return family.precision; });
}

double IndependentOutcomes::normaliser(double dispersion) const {
  return total_weight_ *
         with_family(family_, dispersion, [](auto family) { return family.normaliser(); });
}

}  // namespace smallarea
