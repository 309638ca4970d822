#include "smallarea/sampler/gaussian_model.hpp"

#include <Eigen/OrderingMethods>
#include <algorithm>
#include <cmath>
#include <utility>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// Above this, subtracting the explained part would lose too many digits, and a slower pass is made.
constexpr double kLargestSafeMisfit = 1e8;

// Multiplying four values before each logarithm is safe down to 1e-75, and much cheaper.
double sum_of_logs(const double* values, Index count) {
  const Index quarter = count / 4;
  double sum = vector_sum(quarter, [=](Index i) {
    return lane::log((values[i] * values[quarter + i]) *
                     (values[2 * quarter + i] * values[3 * quarter + i]));
  });
  for (Index i = 4 * quarter; i < count; ++i) sum += std::log(values[i]);
  return sum;
}

}  // namespace

GaussianModel::GaussianModel(LatentModel model, std::optional<BlockDiagonal> basis)
    : model_(std::move(model)),
      basis_(std::move(basis)),
      design_(basis_ ? basis_->transposed_times(model_.design) : model_.design, /*with_gram=*/true),
      tiles_(basis_ ? basis_->tiles() : tiles_of(design_.rows())),
      prior_entries_(model_.precision_entries()) {
  plan_factorisation();
}

void GaussianModel::plan_factorisation() {
  const Index size = shared_count();
  const auto placed = [&](Design::Entry entry) -> Design::Entry {
    return std::minmax(elimination_place_[entry.first], elimination_place_[entry.second]);
  };
  const auto build_pattern = [&] {
    std::vector<Eigen::Triplet<double, Index>> triplets;
    const auto add = [&](Design::Entry entry) {
      triplets.emplace_back(entry.first, entry.second, 1.0);
    };
    for (Index j = 0; j < size; ++j) add({j, j});
    for (const auto& entry : prior_entries_) add(placed(entry));
    for (const auto& entry : design_.gram_entries()) add(placed(entry));
    pattern_.resize(size, size);
    pattern_.setFromTriplets(triplets.begin(), triplets.end());
  };
  const auto slots_of = [&](const std::vector<Design::Entry>& entries) {
    std::vector<Index> slots;
    slots.reserve(entries.size());
    for (const auto& entry : entries) {
      const auto [row, column] = placed(entry);
      slots.push_back(&pattern_.coeffRef(row, column) - pattern_.valuePtr());
    }
    return slots;
  };

  elimination_place_ = first_indices(size).cast<int>();
  build_pattern();
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> order;
  Eigen::AMDOrdering<int>()(pattern_, order);
  if (model_.given) {
    // What is eliminated last depends on nothing else, and so can be held.
    std::ranges::stable_partition(std::span(order.indices().data(), size), [&](int unknown) {
      return unknown >= model_.coefficient_mean.size();
    });
  }
  for (int place = 0; place < size; ++place) elimination_place_[order.indices()[place]] = place;
  build_pattern();
  prior_slots_ = slots_of(prior_entries_);
  gram_slots_ = slots_of(design_.gram_entries());
}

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
      precision_(gaussian.pattern_),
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
  double log_marginal = gaussian_.model().fill_precision(h, prior_values_);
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
  // Each column of L starts with its diagonal entry.
  const auto& lower = cholesky_.matrixL().nestedExpression();
  for (Index j = 0; j < lower.cols(); ++j) {
    log_marginal -= std::log(lower.valuePtr()[lower.outerIndexPtr()[j]]);
  }
  if (std::isfinite(log_marginal - misfit)) log_marginal_ = log_marginal - misfit / 2;
  return log_marginal_;
}

double Factor::prior_misfit(const Vector& residual) {
  linear_.setZero();
  for (std::size_t k = 0; k < prior_values_.size(); ++k) {
    const auto [row, column] = gaussian_.prior_entries_[k];
    linear_[row] += prior_values_[k] * residual[column];
    if (row != column) linear_[column] += prior_values_[k] * residual[row];
  }
  return linear_.dot(residual);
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
    solve_scratch_[gaussian_.elimination_place_[j]] = x[j] - gaussian_.origin_[j];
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
  for (Index j = 0; j < x.size(); ++j) x[j] += solve_scratch_[gaussian_.elimination_place_[j]];
}

Vector Factor::mean() const {
  const Vector zero = Vector::Zero(whitened_mean_.size());
  Vector x;
  colour(zero.data(), x);
  return x;
}

void Factor::pull_back(const Vector& gradient, double* out) const {
  for (Index j = 0; j < gradient.size(); ++j) {
    solve_scratch_[gaussian_.elimination_place_[j]] = gradient[j];
  }
  cholesky_.matrixL().solveInPlace(solve_scratch_);
  solve_scratch_.tail(held_.size()).setZero();
  std::ranges::copy(solve_scratch_, out);
}

}  // namespace smallarea
