// The transported likelihood and its gradient.
#include "smallarea/approx/multivariate.hpp"

namespace smallarea {

OutcomeLikelihood::OutcomeLikelihood(std::shared_ptr<const OutcomeGroups> groups,
                                     std::shared_ptr<const Transport> transport)
    : groups_(std::move(groups)),
      transport_(std::move(transport)),
      free_(groups_->rows(), groups_->predictors()),
      predictor_(free_.rows(), free_.cols()),
      predictor_gradient_(free_.rows(), free_.cols()),
      observed_(groups_->observed.size(), 3),
      log_mean_gradient_(groups_->by_group(groups_->share.cols())),
      by_rate_(log_mean_gradient_),
      by_predictor_(groups_->by_group(free_.cols())),
      by_row_(free_.rows()) {
  const Conditioning::Pass zeros{by_predictor_, by_predictor_, by_predictor_, {}};
  passes_.resize(transport_->stages.size(),
                 {zeros, {}, Matrix::Zero(free_.rows(), free_.cols()), by_predictor_});
}

void OutcomeLikelihood::project(const Matrix& direction, const double* values, Matrix& out) const {
  const Segments& segments = groups_->segments;
  for (Index k = 0; k < direction.cols(); ++k, values += direction.rows()) {
    segments.sum(segments.all(), values, direction.col(k).data(), by_row_.data(), &out(0, k));
  }
}

void OutcomeLikelihood::add_along(const Matrix& direction, const Matrix& amounts, double sign,
                                  double* out) const {
  for (Index k = 0; k < direction.cols(); ++k, out += direction.rows()) {
    groups_->segments.spread(groups_->segments.all(), amounts.col(k).data(), by_row_.data());
    vector_for(direction.rows(), [=, amount = by_row_.data(), along = direction.col(k).data()](
                                     Index i) { out[i] += sign * amount[i] * along[i]; });
  }
}

void OutcomeLikelihood::add_effects(const Matrix& standard) const {
  const Matrix by_rows = root_.transpose();
  for (const Span tile : tiles_of(standard.rows())) {
    for (Index k = 0; k < standard.cols(); ++k) {
      Columns columns = columns_of(standard, tile);
      add_columns(take_columns(columns, k + 1), by_rows.col(k).data(), &predictor_(tile.first, k));
    }
  }
}

void OutcomeLikelihood::pull_back_effects(const Matrix& standard, double* out) const {
  std::fill_n(out, standard.size(), 0.0);
  for (const Span tile : tiles_of(standard.rows())) {
    Columns later = columns_of(predictor_gradient_, tile);
    for (Index k = 0; k < standard.cols(); ++k, take_columns(later, 1)) {
      add_columns(later, &root_(k, k), out + k * standard.rows() + tile.first);
      add_column_dots(later, standard.col(k).data() + tile.first, &root_gradient_(k, k));
    }
  }
}

double OutcomeLikelihood::place(const Vector& x) const {
  const OutcomeGroups& groups = *groups_;
  shared_ = x.head(groups.shared_count());
  shared_.head(held_.size()) = held_;
  double log_density = groups.covariance.root(shared_.data(), root_);
  std::copy_n(x.data() + shared_.size(), free_.size(), free_.data());
  run_stages(/*inverse=*/false, log_density);
  groups.place(predictor_, rates_);
  return log_density;
}

Matrix OutcomeLikelihood::standard_effects() const {
  Matrix sum = free_;
  for (const StagePass& pass : passes_) sum += pass.move;
  return sum;
}

void OutcomeLikelihood::whiten(const Matrix& standard_effects, Vector& x) const {
  double unused = 0;
  free_ = standard_effects;
  run_stages(/*inverse=*/true, unused);
  double* own = &x[shared_.size()];
  std::copy_n(free_.data(), free_.size(), own);
  for (std::size_t s = 0; s < passes_.size(); ++s) {
    add_along(transport_->stages[s].direction, passes_[s].groups.standard, 1, own);
  }
}

void OutcomeLikelihood::run_stages(bool inverse, double& log_density) const {
  const OutcomeGroups& groups = *groups_;
  for (std::size_t s = 0; s < passes_.size(); ++s) {
    const Matrix& direction = transport_->stages[s].direction;
    Matrix& given = inverse ? passes_[s].groups.value : passes_[s].groups.standard;
    project(direction, free_.data(), given);
    add_along(direction, given, -1, free_.data());
  }
  for (Index k = 0; k < free_.cols(); ++k)
    groups.designs[k].multiply({0, groups.rows()}, shared_, &predictor_(0, k));
  add_effects(free_);
  for (std::size_t s = 0; s < passes_.size(); ++s) {
    const auto& [direction, conditioning] = transport_->stages[s];
    StagePass& pass = passes_[s];
    groups.place(predictor_, pass.rates);
    groups.coordinates(pass.rates.log_mean, pass.groups.centre);
    log_density += conditioning.place(root_, pass.groups, inverse);
    pass.move.setZero();
    add_along(direction, pass.groups.value, 1, pass.move.data());
    add_effects(pass.move);
  }
}

double OutcomeLikelihood::evaluate_data() const {
  const Indices& places = groups_->observed;
  for (Index k = 0; k < places.size(); ++k) observed_(k, 0) = rates_.log_mean(places[k]);
  groups_->likelihood->evaluate({0, places.size()}, &observed_(0, 0), &observed_(0, 1),
                                &observed_(0, 2));
  for (Index k = 0; k < places.size(); ++k) log_mean_gradient_(places[k]) = observed_(k, 2);
  return observed_.col(1).sum();
}

double OutcomeLikelihood::evaluate(const Vector& x, ParameterValues /*values*/, Vector& gradient,
                                   Vector& /*scratch*/) const {
  const OutcomeGroups& groups = *groups_;
  double log_density = place(x);
  log_density += evaluate_data();

  gradient.resize(x.size());
  gradient.head(shared_.size()).setZero();
  double* own = gradient.data() + shared_.size();
  root_gradient_.setZero(root_.rows(), root_.cols());
  predictor_gradient_.setZero();
  groups.pull_back(rates_, log_mean_gradient_, predictor_gradient_);
  for (std::size_t s = passes_.size(); s-- > 0;) {
    const auto& [direction, conditioning] = transport_->stages[s];
    StagePass& pass = passes_[s];
    pull_back_effects(pass.move, own);
    project(direction, own, pass.standard_gradient);
    conditioning.pull_back(pass.groups, pass.standard_gradient, by_predictor_, root_gradient_);
    groups.pull_back_coordinates(by_predictor_, by_rate_);
    groups.pull_back(pass.rates, by_rate_, predictor_gradient_);
  }
  pull_back_effects(free_, own);
  for (std::size_t s = 0; s < passes_.size(); ++s) {
    const Matrix& direction = transport_->stages[s].direction;
    project(direction, own, by_predictor_);
    by_predictor_ -= passes_[s].standard_gradient;
    add_along(direction, by_predictor_, -1, own);
  }
  if (held_.size() == shared_.size()) return log_density;

  for (Index k = 0; k < free_.cols(); ++k) {
    groups.designs[k].add_transposed({0, groups.rows()}, &predictor_gradient_(0, k), gradient);
  }
  if (held_.size() == 0)
    groups.covariance.pull_back(shared_.data(), root_gradient_, gradient.data());
  gradient.head(held_.size()).setZero();
  return log_density;
}

Information OutcomeLikelihood::information(const Matrix& /*points*/,
                                           ParameterValues /*values*/) const {
  Information found{transport_->information, Matrix(unknowns(), 0)};
  found.sparse.conservativeResize(unknowns(), unknowns());
  return found;
}

}  // namespace smallarea
