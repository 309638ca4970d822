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
                                         std::optional<GroupMeans> means)
    : link_(link),
      rows_(std::move(rows)),
      local_(local),
      shared_errors_(shared_errors),
      global_(std::move(global)),
      means_(means.value_or(GroupMeans{})),
      family_(means ? &family_named(means->family) : nullptr) {
  require(local.cols() == unknowns() && global_.rows() == unknowns() &&
              shared_errors.cols() == unknowns() && shared_errors.rows() == local.rows(),
          "local, shared_errors and global must match the design");
  require(groups() <= local.rows(), "means must describe the first local functions");
  for (const Vector* each : {&means_.unit, &means_.amount, &means_.power, &means_.pilot_slope}) {
    require(each->size() == groups() && each->allFinite(),
            "means must have one finite value of each kind per group");
  }
}

void EstimatingFunctions::find_scores(const Vector& x, Vector& scores, Vector& scratch) const {
  const DesignMatrix& design = *rows_.design;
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

double EstimatingFunctions::in_range(Index group, double mean) const {
  if (link_ == Link::log) return std::max(mean, kLeastShare * means_.pilot_slope[group]);
  return std::clamp(mean, kLeastShare, 1 - kLeastShare);
}

double EstimatingFunctions::mean_of(Index group, double function) const {
  return in_range(group, means_.observed[group] - means_.unit[group] * function);
}

double EstimatingFunctions::link_of(double mean) const {
  return std::log(link_ == Link::log ? mean : mean / (1 - mean));
}

double EstimatingFunctions::slope_at(double mean) const {
  return link_ == Link::log ? LogLink::slope(mean) : LogitLink::slope(mean);
}

double EstimatingFunctions::score_local(Vector& functions, Vector& errors) const {
  Vector slope(groups());  // it first holds the predictors
  for (Index k = 0; k < groups(); ++k) {
    // A shared error moves the mean within its range, and leaves its expectation as it was.
    const double mean = mean_of(k, functions[k]);
    const double unit = means_.unit[k];
    const double tilt = errors[k] == 0 ? 0 : std::tanh(unit * errors[k] / means_.pilot_slope[k]);
    const double value = in_range(k, mean + slope_at(mean) * tilt);
    const double bend = link_ == Link::log ? 1 : 1 - 2 * mean;
    slope[k] = link_of(value);
    functions[k] = unit / slope_at(value) * (1 + bend * tilt);
    errors[k] = unit / slope_at(value) * slope_at(mean) * (1 - tilt * tilt) / means_.pilot_slope[k];
  }
  double sum = 0;
  if (groups() > 0) {
    sum = family_->sum_terms(group_rows(), means_.dispersion, slope.data());
    functions.head(groups()).array() *= slope.array();
    errors.head(groups()).array() *= slope.array();
  }
  const Index rest = functions.size() - groups();
  functions.tail(rest) -= errors.tail(rest);
  errors.tail(rest) = functions.tail(rest);
  return sum - functions.tail(rest).squaredNorm() / 2;
}

// Cost: two passes over the rows, since the gradient needs every function's value.
double EstimatingFunctions::evaluate(const Vector& x, ParameterValues /*values*/, Vector& gradient,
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
  const DesignMatrix& design = *rows_.design;
  double* work = scratch.data();
  for (const Span tile : rows_.tiles) {
    design.multiply(tile, pull, work);
    vector_for(tile.count,
               [=, slope = work + kTileRows + tile.first](Index i) { work[i] *= slope[i]; });
    design.add_transposed(tile, work, gradient);
  }
  return of_local - global.squaredNorm() / 2;
}

Information EstimatingFunctions::information(const Matrix& points,
                                             ParameterValues /*values*/) const {
  const SparseMatrix gram = with_link(link_, [&](auto link) {
    return rows_.averaged_gram(points, [=](double /*y*/, double weight, double predictor) {
      return weight * link.slope(link.value(predictor));
    });
  });
  // A group's information follows its mean, away from the pilot's.
  Vector of_scores = Vector::Ones(local_.rows());
  Vector of_errors = of_scores;
  if (groups() > 0) {
    Vector information = Vector::Zero(groups());
    Vector slope = information;
    Vector scores;
    Vector scratch;
    for (const auto& point : points.colwise()) {
      find_scores(point, scores, scratch);
      Vector predictor = local_ * scores;
      for (Index k = 0; k < groups(); ++k) {
        const double mean = mean_of(k, predictor[k]);
        slope[k] += slope_at(mean);
        predictor[k] = link_of(mean);
      }
      family_->add_information(group_rows(), means_.dispersion, predictor.data(),
                               information.data());
    }
    const auto count = static_cast<double>(points.cols());
    const Vector root = means_.unit.cwiseProduct((information / count).cwiseSqrt());
    of_scores.head(groups()) = root.cwiseQuotient(slope / count);
    of_errors.head(groups()) = root.cwiseQuotient(means_.pilot_slope);
  }
  const SparseMatrix jacobian = of_scores.asDiagonal() * SparseMatrix(local_ * gram) +
                                of_errors.asDiagonal() * shared_errors_;
  return {SparseMatrix(jacobian.transpose()) * jacobian, gram * global_};
}

}  // namespace smallarea
