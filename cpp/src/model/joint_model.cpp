#include "smallarea/model/joint_model.hpp"

namespace smallarea {
namespace {

constexpr double kLeastShare = 1e-12;

}  // namespace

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
  for (const Vector* each : {&means_.divisor, &means_.amount, &means_.power, &means_.pilot_slope}) {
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
  return in_range(group, means_.observed[group] - means_.divisor[group] * function);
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
    const double divisor = means_.divisor[k];
    const double tilt = errors[k] == 0 ? 0 : std::tanh(divisor * errors[k] / means_.pilot_slope[k]);
    const double value = in_range(k, mean + slope_at(mean) * tilt);
    const double bend = link_ == Link::log ? 1 : 1 - 2 * mean;
    slope[k] = link_of(value);
    functions[k] = divisor / slope_at(value) * (1 + bend * tilt);
    errors[k] =
        divisor / slope_at(value) * slope_at(mean) * (1 - tilt * tilt) / means_.pilot_slope[k];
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

// This makes two passes over the rows, since the gradient needs every function's value.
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
  Vector row_slopes = Vector::Zero(rows_.outcome.size());
  // A group's information follows its mean, away from the pilot's.
  Vector information = Vector::Zero(groups());
  Vector slope = information;
  Vector scores;
  Vector scratch;
  for (const auto& point : points.colwise()) {
    find_scores(point, scores, scratch);
    row_slopes += scratch.tail(row_slopes.size());
    if (groups() == 0) continue;
    Vector predictor = local_ * scores;
    for (Index k = 0; k < groups(); ++k) {
      const double mean = mean_of(k, predictor[k]);
      slope[k] += slope_at(mean);
      predictor[k] = link_of(mean);
    }
    family_->add_information(group_rows(), means_.dispersion, predictor.data(), information.data());
  }
  const auto count = static_cast<double>(points.cols());
  const SparseMatrix gram = rows_.design->gram(row_slopes / count);
  const Vector root = means_.divisor.cwiseProduct((information / count).cwiseSqrt());
  Vector of_scores = Vector::Ones(local_.rows());
  Vector of_errors = of_scores;
  of_scores.head(groups()) = root.cwiseQuotient(slope / count);
  of_errors.head(groups()) = root.cwiseQuotient(means_.pilot_slope);
  const SparseMatrix jacobian = of_scores.asDiagonal() * SparseMatrix(local_ * gram) +
                                of_errors.asDiagonal() * shared_errors_;
  return {SparseMatrix(jacobian.transpose()) * jacobian, gram * global_};
}

}  // namespace smallarea
