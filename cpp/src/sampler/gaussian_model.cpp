#include "smallarea/sampler/gaussian_model.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/logarithms.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// Above this, subtracting the explained part would lose too many digits, and a slower pass is made.
constexpr double kLargestSafeMisfit = 1e8;

}  // namespace

GaussianModel::GaussianModel(LatentModel model, std::optional<BlockDiagonal> basis)
    : model_(std::move(model)),
      basis_(std::move(basis)),
      design_(basis_ ? basis_->transposed_times(model_.design) : model_.design, /*with_gram=*/true),
      tiles_(basis_ ? basis_->tiles() : tiles_of(design_.rows())),
      prior_entries_(model_.precision_entries()),
      // What is eliminated last depends on nothing else, and so can be held.
      elimination_(shared_count(), {&prior_entries_, &design_.gram_entries()},
                   model_.given ? model_.coefficient_mean.size() : 0),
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

Factor::Factor(const GaussianModel& gaussian)
    : gaussian_(gaussian),
      precision_(gaussian.elimination_.pattern()),
      whitened_mean_(gaussian.shared_count()),
      gram_(gaussian.gram_slots_.size()),
      linear_(gaussian.shared_count()),
      tile_scratch_(gaussian.longest_tile(), 3),
      solve_scratch_(gaussian.shared_count()) {
  cholesky_.analyzePattern(precision_);
}

double Factor::update(const Vector& h) {
  h_ = h;
  held_.resize(0);
  site_sd_ = gaussian_.model().site_sd(h);
  log_marginal_ = -kInfinity;
  const LatentModel& model = gaussian_.model();
  const double own_prior = model.site_prior ? model.site_prior->parameter.log_density(h[0]) : 0;
  double log_marginal =
      model.fill_precision(h.data() + model.first_of_effects(), own_prior, prior_values_);
  if (!std::isfinite(log_marginal)) return log_marginal_;

  precision_.coeffs().setZero();
  for (std::size_t k = 0; k < prior_values_.size(); ++k) {
    precision_.valuePtr()[gaussian_.prior_slots_[k]] += prior_values_[k];
  }
  double misfit = prior_misfit(gaussian_.prior_residual_);
  add_sites(misfit, log_marginal);
  cholesky_.factorize(precision_);
  if (cholesky_.info() != Eigen::Success) return log_marginal_;

  pull_back(linear_, whitened_mean_.data());
  misfit = misfit < kLargestSafeMisfit ? misfit - whitened_mean_.squaredNorm() : misfit_at(mean());
  log_marginal -= log_determinant(cholesky_);
  if (std::isfinite(log_marginal - misfit)) log_marginal_ = log_marginal - misfit / 2;
  return log_marginal_;
}

double Factor::prior_misfit(const Vector& residual) {
  return quadratic_form(gaussian_.prior_entries_, prior_values_, residual, linear_);
}

void Factor::add_sites(double& misfit, double& log_marginal) {
  const double variance = site_sd_ * site_sd_;
  double* weight = tile_scratch_.col(0).data();
  double* score = tile_scratch_.col(1).data();
  double* root = tile_scratch_.col(2).data();
  gram_.setZero();
  for (const Span tile : gaussian_.tiles()) {
    const double* precision = gaussian_.pseudo().precision.data() + tile.first;
    const double* residual = gaussian_.residual_.data() + tile.first;
    misfit += vector_sum(tile.count, [=](Index i) {
      const double root_k = lane::inverse_sqrt(1 + variance * precision[i]);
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

double Factor::misfit_at(const Vector& x) {
  const auto& [value, precision] = gaussian_.pseudo();
  const Eigen::ArrayXd variance = precision.array().inverse() + site_sd_ * site_sd_;
  return prior_misfit(gaussian_.model().prior_mean() - x) +
         ((value - gaussian_.design().times(x)).array().square() / variance).sum();
}

Vector Factor::root_times(const Vector& x) const {
  for (Index j = 0; j < x.size(); ++j) {
    solve_scratch_[gaussian_.elimination_.place(j)] = x[j] - gaussian_.origin_[j];
  }
  return cholesky_.matrixL().nestedExpression().transpose() * solve_scratch_;
}

void Factor::hold_coefficients(const Vector& x) {
  held_ = root_times(x).tail(gaussian_.model().coefficient_mean.size());
}

void Factor::whiten(const Vector& x, double* z) const {
  const Vector whitened = root_times(x) - whitened_mean_;
  std::copy_n(whitened.data(), x.size() - held_.size(), z);
}

void Factor::colour(const double* z, Vector& x) const {
  solve_scratch_ = whitened_mean_ + Eigen::Map<const Vector>(z, whitened_mean_.size());
  solve_scratch_.tail(held_.size()) = held_;
  cholesky_.matrixU().solveInPlace(solve_scratch_);
  x = gaussian_.origin_;
  for (Index j = 0; j < x.size(); ++j) x[j] += solve_scratch_[gaussian_.elimination_.place(j)];
}

Vector Factor::mean() const {
  const Vector zero = Vector::Zero(whitened_mean_.size());
  Vector x;
  colour(zero.data(), x);
  return x;
}

Vector Factor::shared_variances() const {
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

void Factor::pull_back(const Vector& gradient, double* out) const {
  for (Index j = 0; j < gradient.size(); ++j) {
    solve_scratch_[gaussian_.elimination_.place(j)] = gradient[j];
  }
  cholesky_.matrixL().solveInPlace(solve_scratch_);
  solve_scratch_.tail(held_.size()).setZero();
  std::ranges::copy(solve_scratch_, out);
}

}  // namespace smallarea
