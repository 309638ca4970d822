#include "smallarea/likelihoods/unit/estimating_functions.hpp"

#include <algorithm>
#include <cmath>

#include "smallarea/math/products.hpp"

namespace smallarea {
namespace {

constexpr double kLeastShare = 1e-12;

}  // namespace

EstimatingFunctions::EstimatingFunctions(Link link, UnitRows rows, const SparseMatrix& local,
                                         const SparseMatrix& shared_errors, Matrix global,
                                         Proportions proportions)
    : link_(link),
      rows_(std::move(rows)),
      local_(local),
      shared_errors_(shared_errors),
      global_(std::move(global)),
      proportions_(std::move(proportions)) {
  require(local.cols() == unknowns() && global_.rows() == unknowns() &&
              shared_errors.cols() == unknowns() && shared_errors.rows() == local.rows(),
          "local, shared_errors and global must match the design");
  const Index count = proportions_.observed.size();
  require(count <= local.rows() && proportions_.unit.size() == count &&
              proportions_.spread.size() == count,
          "proportions must describe the first local functions");
}

void EstimatingFunctions::find_scores(const Vector& x, Vector& scores, Vector& scratch) const {
  const Design& design = *rows_.design;
  scratch.resize(kTileRows + design.rows());
  double* work = scratch.data();
  double* slopes = work + kTileRows;
  scores.setZero(x.size());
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
}

double EstimatingFunctions::mean_of(Index proportion, double function) const {
  const double mean = proportions_.observed[proportion] - proportions_.unit[proportion] * function;
  return std::clamp(mean, kLeastShare, 1 - kLeastShare);
}

double EstimatingFunctions::score_local(Vector& functions, Vector& errors) const {
  const auto& [observed, unit, spread] = proportions_;
  double sum = 0;
  for (Index k = 0; k < observed.size(); ++k) {
    // A shared error moves the share within (0, 1), and leaves its expectation as it was.
    const double mean = mean_of(k, functions[k]);
    const double tilt = errors[k] == 0 ? 0 : std::tanh(unit[k] * errors[k] / spread[k]);
    const double share = std::clamp(mean + mean * (1 - mean) * tilt, kLeastShare, 1 - kLeastShare);
    const double trials = spread[k] / lane::square(unit[k]);
    sum += trials * (observed[k] * std::log(share) + (1 - observed[k]) * std::log(1 - share));
    const double slope = trials * unit[k] * (observed[k] - share) / (share * (1 - share));
    functions[k] = slope * (1 + (1 - 2 * mean) * tilt);
    errors[k] = slope * mean * (1 - mean) * (1 - tilt * tilt) / spread[k];
  }
  const Index rest = functions.size() - observed.size();
  functions.tail(rest) -= errors.tail(rest);
  errors.tail(rest) = functions.tail(rest);
  return sum - functions.tail(rest).squaredNorm() / 2;
}

// Cost: two passes over the rows, since the gradient needs every function's value.
double EstimatingFunctions::evaluate(const Vector& x, double /*dispersion*/, Vector& gradient,
                                     Vector& scratch) const {
  Vector scores;
  find_scores(x, scores, scratch);
  Vector local = local_ * scores;
  Vector errors = shared_errors_ * x;
  const double of_local = score_local(local, errors);
  Vector global = Vector::Zero(global_.cols());
  add_column_dots(columns_of(global_), scores.data(), global.data());

  Vector pull = local_.transpose() * local;
  add_columns(columns_of(global_), global.data(), pull.data());
  gradient = shared_errors_.transpose() * errors;
  const Design& design = *rows_.design;
  double* work = scratch.data();
  for (const Span tile : rows_.tiles) {
    design.multiply(tile, pull, work);
    vector_for(tile.count,
               [=, slope = work + kTileRows + tile.first](Index i) { work[i] *= slope[i]; });
    design.add_transposed(tile, work, gradient);
  }
  return of_local - global.squaredNorm() / 2;
}

Information EstimatingFunctions::information(const Matrix& points, double /*dispersion*/) const {
  const SparseMatrix gram = with_link(link_, [&](auto link) {
    return rows_.averaged_gram(points, [=](double /*y*/, double weight, double predictor) {
      return weight * link.slope(link.value(predictor));
    });
  });
  // A share's variance follows its mean, away from the pilot's.
  const Index count = proportions_.observed.size();
  Vector ratio = Vector::Ones(local_.rows());
  ratio.head(count).setZero();
  Vector scores;
  Vector scratch;
  for (Index j = 0; j < points.cols() && count > 0; ++j) {
    find_scores(points.col(j), scores, scratch);
    const Vector functions = local_ * scores;
    for (Index k = 0; k < count; ++k) {
      const double variance = LogitLink::spread(mean_of(k, functions[k]));
      ratio[k] += variance / (proportions_.spread[k] * static_cast<double>(points.cols()));
    }
  }
  const Vector root = ratio.cwiseSqrt();
  const SparseMatrix jacobian = root.cwiseInverse().asDiagonal() * SparseMatrix(local_ * gram) +
                                root.asDiagonal() * shared_errors_;
  return {SparseMatrix(jacobian.transpose()) * jacobian, gram * global_};
}

}  // namespace smallarea
