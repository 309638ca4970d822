// The Gaussian model of the areas, its factor at one h, and the passes over its tiles.
#include "smallarea/approx/area.hpp"
#include "smallarea/approx/shrinkage.hpp"

namespace smallarea {
namespace {

// Above this, subtracting the explained part would lose too many digits, and a slower pass is made.
constexpr double kLargestSafeMisfit = 1e8;

bool likelihood_is_exact(const GaussianModel& gaussian) {
  return gaussian.model().likelihood->is_gaussian() && !gaussian.is_correlated();
}

std::optional<Vector> starting_scales(const LatentModel& model) {
  if (model.tails() != nullptr) return Vector::Ones(model.design.rows());
  return model.area_effect ? model.area_effect->scale : std::nullopt;
}

}  // namespace

GaussianModel::GaussianModel(LatentModel model, std::optional<BlockDiagonal> basis)
    : model_(std::move(model)),
      basis_(std::move(basis)),
      design_(basis_ ? basis_->transposed_times(model_.design) : model_.design, /*with_gram=*/true),
      tiles_(is_correlated() ? model_.likelihood->error_correlation()->tiles()
                             : tiles_of(design_.rows())),
      prior_entries_(model_.precision_entries()),
      // What is eliminated last depends on nothing else, and so can be held.
      elimination_(shared_count(), {&prior_entries_, &design_.gram_entries()},
                   model_.given ? model_.coefficient_mean.size() : model_.trailing_count()),
      prior_slots_(elimination_.slots_of(prior_entries_)),
      gram_slots_(elimination_.slots_of(design_.gram_entries())) {}

void GaussianModel::set_pseudo_data(PseudoData pseudo, const Vector& origin) {
  pseudo_ = std::move(pseudo);
  origin_ = origin;
  residual_ = pseudo_.value - design_.times(origin);
  prior_residual_ = model_.prior_mean() - origin;
}

Index GaussianModel::longest_tile() const {
  return std::ranges::max(tiles_, {}, &Span::count).count;
}

AreaFactor::AreaFactor(const GaussianModel& gaussian, const Vector* quantiles,
                       const HorseshoeScales* shrinkage)
    : gaussian_(gaussian),
      scales_(starting_scales(gaussian.model()), gaussian.longest_tile()),
      quantiles_(quantiles),
      shrinkage_(shrinkage),
      scale_table_(likelihood_is_exact(gaussian) ? 0 : kTuning.areas.wide_score_weight),
      likelihood_(gaussian.model().likelihood),
      precision_(gaussian.elimination_.pattern()),
      whitened_mean_(gaussian.shared_count()),
      gram_(gaussian.gram_slots_.size()),
      linear_(gaussian.shared_count()),
      tile_scratch_(gaussian.longest_tile(), 3),
      solve_scratch_(gaussian.shared_count()) {
  cholesky_.analyzePattern(precision_);
}

double AreaFactor::update(const Vector& h) {
  h_ = h;
  area_sd_ = gaussian_.model().area_sd(h);
  if (const auto prior = gaussian_.model().mixing_scale(h)) {
    const auto& [value, precision] = gaussian_.pseudo();
    const auto& [mean, variance] = gaussian_.shared_cavity_;
    scale_table_.tabulate(*prior, area_sd_, value - mean, precision.cwiseInverse() + variance);
  }
  return rescale();
}

double AreaFactor::place_scales() {
  const Span all{0, gaussian_.areas()};
  scale_log_weights_.resize(all.count);
  if (quantiles_ != nullptr) {
    scale_table_.place(all, quantiles_->data(), scales_.values.data(), scale_log_weights_.data());
    return scale_log_weights_.sum();
  }
  const Vector halves = Vector::Constant(all.count, 0.5);
  scale_table_.place(all, halves.data(), scales_.values.data(), scale_log_weights_.data());
  return scale_table_.smooth_log_weight(scales_.values);
}

double AreaFactor::rescale() {
  const Vector& h = h_;
  held_.resize(0);
  log_marginal_ = -kInfinity;
  const LatentModel& model = gaussian_.model();
  const Parameters& of_likelihood = model.likelihood->parameters;
  double log_marginal = log_prior_at(of_likelihood, h.data());
  if (model.area_effect)
    log_marginal += model.area_effect->parameter.log_density(h[model.area_coordinate()]);
  if (const StudentTails* tails = model.tails())
    log_marginal +=
        tails->excess_degrees.log_density(h[model.area_coordinate() + 1]) + place_scales();
  log_marginal = model.fill_precision(h.data() + model.first_of_effects(), log_marginal,
                                      prior_values_, shrinkage_);
  if (!std::isfinite(log_marginal)) return log_marginal_;
  if (!of_likelihood.empty()) log_marginal += follow_likelihood(values_at(of_likelihood, h.data()));

  precision_.coeffs().setZero();
  for (std::size_t k = 0; k < prior_values_.size(); ++k) {
    precision_.valuePtr()[gaussian_.prior_slots_[k]] += prior_values_[k];
  }
  double misfit = prior_misfit(gaussian_.prior_residual_);
  add_areas(misfit, log_marginal);
  cholesky_.refactor(precision_, model.horseshoe.has_value());
  if (cholesky_.info() != Eigen::Success) return log_marginal_;

  pull_back(linear_, whitened_mean_.data());
  misfit = misfit < kLargestSafeMisfit ? misfit - whitened_mean_.squaredNorm() : misfit_at(mean());
  log_marginal -= log_determinant(cholesky_);
  if (std::isfinite(log_marginal - misfit)) log_marginal_ = log_marginal - misfit / 2;
  return log_marginal_;
}

// One fit cannot serve every dispersion, so each area is refitted under its cavity. The slope, the
// information and the remainder are averaged over two points of the predictor's posterior. For a
// normal likelihood the remainder is constant, and the marginal is then exact.
double AreaFactor::follow_likelihood(ParameterValues values) {
  likelihood_ = gaussian_.model().likelihood->at(values);
  const Index count = gaussian_.areas();
  const Vector start = likelihood_->start();
  fits_.fitted = fits_.own_data = {start, likelihood_->information(start)};
  auto value = fits_.fitted.value.array();
  auto precision = fits_.fitted.precision.array();
  Normals cavity = gaussian_.shared_cavity_;
  for (Index i = 0; i < count; ++i) cavity.variance[i] += lane::square(area_sd_ * scales_.of(i));

  Vector terms(count);
  Vector slope(count);
  for (int step = 0;; ++step) {
    const Eigen::ArrayXd kept = (1 + precision * cavity.variance.array()).inverse();
    const Eigen::ArrayXd mean = value + kept * (cavity.mean.array() - value);
    const bool is_last = step == kTuning.propagation.scoring_steps;
    Eigen::ArrayXd slopes = Eigen::ArrayXd::Zero(count);
    Eigen::ArrayXd information = slopes;
    expected_remainder_ = 0;
    for (const double side : {-1.0, 1.0}) {
      const Vector predictor = mean + side * (kept * cavity.variance.array()).sqrt();
      likelihood_->evaluate({0, count}, predictor.data(), terms.data(), slope.data());
      expected_remainder_ +=
          terms.sum() / 2 + (precision * (predictor.array() - value).square()).sum() / 4;
      slopes += slope.array();
      if (!is_last) information += likelihood_->information(predictor).array();
    }
    if (is_last) break;
    value = mean + slopes / information;
    precision = information / 2;
  }
  residual_ = gaussian_.residual_ + (fits_.fitted.value - gaussian_.pseudo().value);
  return expected_remainder_ + likelihood_->log_normaliser(values);
}

double AreaFactor::prior_misfit(const Vector& residual) {
  return quadratic_form(gaussian_.prior_entries_, prior_values_, residual, linear_);
}

void AreaFactor::add_areas(double& misfit, double& log_marginal) {
  const double variance = area_sd_ * area_sd_;
  double* weight = tile_scratch_.col(0).data();
  double* score = tile_scratch_.col(1).data();
  double* root = tile_scratch_.col(2).data();
  gram_.setZero();
  for (const Span tile : gaussian_.tiles()) {
    const double* precision = pseudo().precision.data() + tile.first;
    const double* scale = scales_.of(tile);
    const double* residual = (follows() ? residual_ : gaussian_.residual_).data() + tile.first;
    misfit += vector_sum(tile.count, [=](Index i) {
      const double root_k = lane::inverse_sqrt(1 + variance * scale[i] * scale[i] * precision[i]);
      const double w = root_k * root_k * precision[i];
      const double weighted = w * residual[i];
      root[i] = root_k;
      weight[i] = w;
      score[i] = weighted;
      return weighted * residual[i];
    });
    log_marginal += sum_of_logs(root, tile.count);
    gaussian_.design().add_transposed(tile, score, linear_);
    gaussian_.design().add_gram(tile, weight, score, gram_);
  }
  for (Index k = 0; k < gram_.size(); ++k)
    precision_.valuePtr()[gaussian_.gram_slots_[k]] += gram_[k];
}

double AreaFactor::misfit_at(const Vector& x) {
  const Vector& value = pseudo().value;
  Eigen::ArrayXd variance = pseudo().precision.array().inverse();
  for (Index i = 0; i < variance.size(); ++i) variance[i] += lane::square(area_sd_ * scales_.of(i));
  return prior_misfit(gaussian_.model().prior_mean() - x) +
         ((value - gaussian_.design().times(x)).array().square() / variance).sum();
}

Vector AreaFactor::root_times(const Vector& x) const {
  for (Index j = 0; j < x.size(); ++j) {
    solve_scratch_[gaussian_.elimination_.place(j)] = x[j] - gaussian_.origin_[j];
  }
  return cholesky_.matrixL().nestedExpression().transpose() * solve_scratch_;
}

void AreaFactor::hold_coefficients(const Vector& x) {
  held_ = root_times(x).tail(gaussian_.model().coefficient_mean.size());
}

void AreaFactor::whiten(const Vector& x, double* z) const {
  const Vector whitened = root_times(x) - whitened_mean_;
  std::copy_n(whitened.data(), x.size() - held_.size(), z);
}

void AreaFactor::unwhiten(const double* z, Vector& x) const {
  solve_scratch_ = whitened_mean_ + Eigen::Map<const Vector>(z, whitened_mean_.size());
  solve_scratch_.tail(held_.size()) = held_;
  cholesky_.matrixU().solveInPlace(solve_scratch_);
  x = gaussian_.origin_;
  for (Index j = 0; j < x.size(); ++j) x[j] += solve_scratch_[gaussian_.elimination_.place(j)];
}

Vector AreaFactor::mean() const {
  const Vector zero = Vector::Zero(whitened_mean_.size());
  Vector x;
  unwhiten(zero.data(), x);
  return x;
}

CoefficientPosterior AreaFactor::coefficient_posterior(const Vector& deviates) const {
  const Vector& centre = gaussian_.model().coefficient_mean;
  Vector draw;
  unwhiten(deviates.data(), draw);
  return {mean().head(centre.size()) - centre, draw.head(centre.size()) - centre,
          trailing_root(cholesky_, gaussian_.elimination_, centre.size())};
}

Vector AreaFactor::shared_variances() const {
  const SparseMatrix covariance = selected_inverse(cholesky_);
  const SparseRows design = gaussian_.model().design;
  Vector variance = Vector::Zero(design.rows());
  for (Index i = 0; i < design.rows(); ++i) {
    for (SparseRows::InnerIterator a(design, i); a; ++a) {
      for (SparseRows::InnerIterator b = a; b; ++b) {
        const auto [first, last] = std::minmax(
            {gaussian_.elimination_.place(a.col()), gaussian_.elimination_.place(b.col())});
        variance[i] +=
            (first == last ? 1 : 2) * a.value() * b.value() * covariance.coeff(last, first);
      }
    }
  }
  return variance;
}

void AreaFactor::pull_back(const Vector& gradient, double* out) const {
  for (Index j = 0; j < gradient.size(); ++j) {
    solve_scratch_[gaussian_.elimination_.place(j)] = gradient[j];
  }
  cholesky_.matrixL().solveInPlace(solve_scratch_);
  solve_scratch_.tail(held_.size()).setZero();
  std::ranges::copy(solve_scratch_, out);
}

AreaTile::AreaTile(const GaussianModel& gaussian)
    : gaussian_(gaussian),
      basis_(gaussian.basis()),

      mean_(gaussian.longest_tile()),
      centre_(mean_.size()),
      root_shrinkage_(mean_.size()),
      spread_(mean_.size()),
      scratch_(mean_.size()) {}

void AreaTile::load(Span tile, const AreaFactor& factor, const Vector& shared) {
  tile_ = tile;
  factor_ = &factor;
  const double area_sd = factor.area_sd();
  if (within_ != nullptr) within_->load(tile, area_sd, shared);
  gaussian_.design().multiply(tile, shared, mean_.data());
  const double* value = factor.pseudo().value.data() + tile.first;
  const double* precision = factor.pseudo().precision.data() + tile.first;
  const double* scale = factor.scales().of(tile);
  const double* mean = mean_.data();
  double* centre = centre_.data();
  double* root = root_shrinkage_.data();
  double* spread = spread_.data();
  vector_for(tile.count, [=](Index i) {
    const double sd = area_sd * scale[i];
    const double odds = sd * sd * precision[i];
    const double root_k = lane::inverse_sqrt(1 + odds);
    root[i] = root_k;
    spread[i] = sd * root_k;
    centre[i] = root_k * root_k * (mean[i] + odds * value[i]);
  });
}

const double* AreaTile::prior_mean() {
  if (basis_ == nullptr) return mean_.data();
  basis_->multiply(tile_, mean_.data(), scratch_.data());
  return scratch_.data();
}

void AreaTile::place(const double* z, AreaValues& values) const {
  double* out = rotated(values);
  vector_for(tile_.count, [=, centre = centre_.data(), spread = spread_.data()](Index i) {
    out[i] = centre[i] + spread[i] * z[i];
  });
  if (basis_ != nullptr) basis_->multiply(tile_, out, values.predictor.data());
}

void AreaTile::whiten(AreaValues& values, double* z) const {
  double* in = rotated(values);
  if (basis_ != nullptr) basis_->multiply_transposed(tile_, values.predictor.data(), in);
  vector_for(tile_.count, [=, centre = centre_.data(), spread = spread_.data()](Index i) {
    z[i] = (in[i] - centre[i]) / spread[i];
  });
}

double AreaTile::score(AreaValues& values) {
  double* remainder = values.remainder.data();
  double* slope = values.slope.data();
  double* unrotated_slope = basis_ != nullptr ? scratch_.data() : slope;
  if (within_ != nullptr) {
    within_->evaluate(values.predictor.data(), remainder, unrotated_slope);
  } else {
    factor_->likelihood()->evaluate(tile_, values.predictor.data(), remainder, unrotated_slope);
  }
  if (basis_ != nullptr) basis_->multiply_transposed(tile_, scratch_.data(), slope);
  const double* predictor = rotated(values);
  const double* value = factor_->pseudo().value.data() + tile_.first;
  const double* precision = factor_->pseudo().precision.data() + tile_.first;
  return vector_sum(tile_.count, [=](Index i) {
    const double error = predictor[i] - value[i];
    const double pull = precision[i] * error;
    const double term = remainder[i] + pull * error / 2;
    slope[i] += pull;
    remainder[i] = term;
    return term;
  });
}

void AreaTile::add_gradient(const AreaValues& values, Vector& shared_gradient,
                            double* area_gradient) {
  const double* slope = values.slope.data();
  const double* root = root_shrinkage_.data();
  double* damped = scratch_.data();
  vector_for(tile_.count, [=](Index i) { damped[i] = root[i] * root[i] * slope[i]; });
  gaussian_.design().add_transposed(tile_, damped, shared_gradient);
  if (within_ != nullptr) within_->add_gradient(shared_gradient);
  if (area_gradient == nullptr) return;
  vector_for(tile_.count,
             [=, spread = spread_.data()](Index i) { area_gradient[i] = spread[i] * slope[i]; });
}

}  // namespace smallarea
