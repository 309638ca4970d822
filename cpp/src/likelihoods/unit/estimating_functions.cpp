#include "smallarea/likelihoods/unit/estimating_functions.hpp"

#include "smallarea/math/products.hpp"

namespace smallarea {

EstimatingFunctions::EstimatingFunctions(Link link, UnitRows rows, const SparseMatrix& local,
                                         const SparseMatrix& shared_errors, Matrix global)
    : link_(link),
      rows_(std::move(rows)),
      local_(local),
      shared_errors_(shared_errors),
      global_(std::move(global)) {
  require(local.cols() == unknowns() && global_.rows() == unknowns() &&
              shared_errors.cols() == unknowns() && shared_errors.rows() == local.rows(),
          "local, shared_errors and global must match the design");
}

// Cost: two passes over the rows, since the gradient needs every function's value.
double EstimatingFunctions::evaluate(const Vector& x, double /*dispersion*/, Vector& gradient,
                                     Vector& scratch) const {
  const Design& design = *rows_.design;
  scratch.resize(kTileRows + design.rows());
  double* work = scratch.data();
  double* slopes = work + kTileRows;
  gradient.setZero(x.size());
  Vector& scores = gradient;
  with_link(link_, [&](auto link) {
    for (const Span tile : rows_.tiles) {
      design.multiply(tile, x, work);
      vector_for(tile.count, [=, y = rows_.outcome.data() + tile.first, slope = slopes + tile.first,
                              weight = rows_.weight.data() + tile.first](Index i) {
        const double mean = link.value(work[i]);
        slope[i] = weight[i] * link.slope(mean);
        work[i] = weight[i] * (y[i] - mean);
      });
      design.add_transposed(tile, work, scores);
    }
  });
  const Vector local = local_ * scores - shared_errors_ * x;
  Vector global = Vector::Zero(global_.cols());
  add_column_dots(columns_of(global_), scores.data(), global.data());

  Vector pull = local_.transpose() * local;
  add_columns(columns_of(global_), global.data(), pull.data());
  gradient = shared_errors_.transpose() * local;
  for (const Span tile : rows_.tiles) {
    design.multiply(tile, pull, work);
    vector_for(tile.count, [=, slope = slopes + tile.first](Index i) { work[i] *= slope[i]; });
    design.add_transposed(tile, work, gradient);
  }
  return -(local.squaredNorm() + global.squaredNorm()) / 2;
}

Information EstimatingFunctions::information(const Matrix& points, double /*dispersion*/) const {
  const SparseMatrix gram = with_link(link_, [&](auto link) {
    return rows_.averaged_gram(
        points, [=](double /*y*/, double predictor) { return link.slope(link.value(predictor)); });
  });
  const SparseMatrix jacobian = SparseMatrix(local_ * gram) + shared_errors_;
  return {SparseMatrix(jacobian.transpose()) * jacobian, gram * global_};
}

}  // namespace smallarea
