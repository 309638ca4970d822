#include "smallarea/approx/shrinkage.hpp"

#include <Eigen/Cholesky>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/products.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// Two coefficients' normal posterior given the rest, for one pair of prior variances.
struct PairPosterior {
  PairPosterior(const Eigen::Matrix2d& information, const Eigen::Vector2d& linear, double first,
                double second)
      : top(std::sqrt(information(0, 0) + 1 / first)),
        corner(information(0, 1) / top),
        bottom(std::sqrt(information(1, 1) + 1 / second - corner * corner)),
        whitened(linear[0] / top, (linear[1] - corner * linear[0] / top) / bottom) {}

  // This leaves out the prior's determinant, which a swap does not change.
  [[nodiscard]] double log_evidence() const {
    return whitened.squaredNorm() / 2 - std::log(top * bottom);
  }

  double top;  // this and the next two are the Cholesky factor of the precision
  double corner;
  double bottom;
  Eigen::Vector2d whitened;
};

}  // namespace

Matrix trailing_root(const SparseCholesky& cholesky, const Elimination& elimination, Index count) {
  const SparseMatrix& lower = cholesky.matrixL().nestedExpression();
  const Index first = lower.cols() - count;
  Indices unknown_at(count);
  for (Index j = 0; j < count; ++j) unknown_at[elimination.place(j) - first] = j;
  Matrix root = Matrix::Zero(count, count);
  for (Index k = 0; k < count; ++k) {
    for (SparseMatrix::InnerIterator a(lower, first + k); a; ++a)
      root(unknown_at[a.row() - first], k) = a.value();
  }
  return root;
}

ScaleSampler::ScaleSampler(Position& position)
    : prior_(*position.approximation.horseshoe),
      random_(position.random),
      scales_(position.scales) {
  Vector deviates(position.z.size());
  random_.fill_normal(deviates);
  const auto [mean, draw, root] = position.coefficient_posterior(deviates);
  Matrix precision = Matrix::Zero(root.rows(), root.rows());
  for (Index j = 0; j < root.rows(); ++j) {
    const Vector row = root.row(j);
    const Index rows = std::min((j + 8) / 8 * 8, root.rows());
    add_columns(columns_of(root, {0, rows}), row.data(), &precision(0, j));
  }
  precision = precision.selfadjointView<Eigen::Upper>();

  const Indices& shrunk = prior_.columns;
  std::vector<Index> others;
  for (Index j = 0; j < precision.rows(); ++j) {
    if (!(shrunk.array() == j).any()) others.push_back(j);
  }
  information_ = precision(shrunk, shrunk);
  if (!others.empty()) {
    Matrix shared = precision(others, shrunk);
    Matrix(precision(others, others)).llt().matrixL().solveInPlace(shared);
    for (const auto& row : shared.rowwise()) information_.noalias() -= row.transpose() * row;
  }
  const Vector shrinkage = prior_.precisions(scales_);
  coefficients_ = draw(shrunk);
  slope_ = information_ * Vector(mean(shrunk) - coefficients_);
  slope_ += shrinkage.cwiseProduct(coefficients_);
  information_.diagonal() = (information_.diagonal() - shrinkage).cwiseMax(0);
  noise_ = (information_.diagonal().array() + 1 / lane::square(prior_.slab)).rsqrt();
  find_rivals();
}

void ScaleSampler::find_rivals() {
  for (Index j = 0; j < noise_.size(); ++j) {
    for (Index k = 0; k < j; ++k) {
      if (std::abs(information_(k, j)) * noise_[j] * noise_[k] >
          kTuning.shrinkage.rival_correlation)
        rivals_.emplace_back(j, k);
    }
  }
}

void ScaleSampler::set_coefficient(Index j, double value) {
  vector_for(slope_.size(),
             [slope = slope_.data(), column = &information_(0, j),
              change = value - coefficients_[j]](Index i) { slope[i] -= change * column[i]; });
  coefficients_[j] = value;
}

void ScaleSampler::run(double share) {
  const Index count = coefficients_.size();
  const Index swaps = std::min(std::ssize(rivals_), count);
  const Index steps = count + swaps + 2;
  const bool is_reversed = random_.uniform() < 0.5;
  for (int pass = 0; pass < kTuning.shrinkage.passes; ++pass) {
    for (Index k = 0; k < steps; ++k) {
      if (share < 1 && random_.uniform() > share) continue;
      const Index step = is_reversed ? steps - 1 - k : k;
      if (step < count) {
        move_local(step);
      } else if (step < count + swaps) {
        swap_rivals();
      } else if (step == count + swaps) {
        move_global();
      } else {
        stretch();
      }
    }
  }
}

void ScaleSampler::move_local(Index j) {
  const double held = scales_.local[j];
  double offered = 0;
  double odds = 1;
  if (random_.uniform() < kTuning.shrinkage.prior_share) {
    const double numerator = random_.normal();
    offered = scales_.global * std::abs(numerator / random_.normal());
  } else {
    offered = held * std::exp(kTuning.shrinkage.local_step * random_.normal());
    odds =
        offered * half_cauchy(offered, scales_.global) / (held * half_cauchy(held, scales_.global));
  }
  const double information = information_(j, j);
  const double linear = slope_[j] + information * coefficients_[j];
  const double before = prior_.variance(held);
  const double after = prior_.variance(offered);
  const double kept_before = 1 / (1 + before * information);
  const double kept_after = 1 / (1 + after * information);
  double variance = before * kept_before;
  const double gain = linear * linear * (after * kept_after - variance);
  if (random_.accepts((gain + std::log(odds * odds * kept_after / kept_before)) / 2)) {
    scales_.local[j] = offered;
    variance = after * kept_after;
  }
  set_coefficient(j, variance * linear + std::sqrt(variance) * random_.normal());
}

void ScaleSampler::swap_rivals() {
  const auto chosen =
      static_cast<std::size_t>(random_.uniform() * static_cast<double>(rivals_.size()));
  const auto [j, k] = rivals_[std::min(chosen, rivals_.size() - 1)];
  const std::array pair{j, k};
  const Eigen::Matrix2d information = information_(pair, pair);
  const Eigen::Vector2d linear = slope_(pair) + information * Eigen::Vector2d(coefficients_(pair));
  const double of_j = prior_.variance(scales_.local[j]);
  const double of_k = prior_.variance(scales_.local[k]);
  const PairPosterior held(information, linear, of_j, of_k);
  const PairPosterior swapped(information, linear, of_k, of_j);
  if (!random_.accepts(swapped.log_evidence() - held.log_evidence())) return;
  std::swap(scales_.local[j], scales_.local[k]);
  const double second = (swapped.whitened[1] + random_.normal()) / swapped.bottom;
  set_coefficient(k, second);
  set_coefficient(j,
                  (swapped.whitened[0] + random_.normal() - swapped.corner * second) / swapped.top);
}

void ScaleSampler::move_global() {
  const Index count = coefficients_.size();
  const double held = scales_.global;
  const double step = kTuning.shrinkage.global_step / std::sqrt(static_cast<double>(count));
  const double offered = held * std::exp(step * random_.normal());
  const double log_ratio = vector_sum(count, [=, local = scales_.local.data()](Index j) {
    return lane::log(half_cauchy(local[j], offered) / half_cauchy(local[j], held));
  });
  if (random_.accepts(log_ratio + prior_.log_density(offered) - prior_.log_density(held)))
    scales_.global = offered;
}

// With a = scale / noise, exp(a) - 1 is multiplied by the same factor as the global scale. Small
// scales therefore follow that scale, and large ones hardly move. So do the coefficients.
void ScaleSampler::stretch() {
  const double factor = std::exp(kTuning.shrinkage.stretch_step * random_.normal());
  HorseshoeScales offered{scales_.local, factor * scales_.global};
  Vector change(coefficients_.size());
  double log_ratio = prior_.log_density(offered.global) - prior_.log_density(scales_.global);
  for (Index j = 0; j < change.size(); ++j) {
    const double held = scales_.local[j];
    const double growth = (1 - factor) * std::expm1(-held / noise_[j]);
    offered.local[j] += noise_[j] * std::log1p(growth);
    const double before = prior_.variance(held);
    const double after = prior_.variance(offered.local[j]);
    const double noise = lane::square(noise_[j]);
    const double narrowing = (before + noise) / (after + noise);
    change[j] = coefficients_[j] * (std::sqrt(narrowing * after / before) - 1);
    // These are the ratios of the two priors, each with the Jacobian of its variable.
    const double of_scale = half_cauchy(offered.local[j], offered.global) /
                            half_cauchy(held, scales_.global) * factor / (1 + growth);
    log_ratio += std::log(of_scale * std::sqrt(narrowing)) +
                 lane::square(coefficients_[j]) / before * (1 - narrowing) / 2;
  }
  const Vector fall = information_ * change;
  if (!random_.accepts(log_ratio + change.dot(slope_ - fall / 2))) return;
  scales_ = std::move(offered);
  coefficients_ += change;
  slope_ -= fall;
}

// A typical scale shrinks its coefficient by the posterior's average factor, which leaves the sds
// about as much to explain. It is at least the coefficient's mean, since rivals take turns.
void settle_scales(const Approximation& approximation, const Control& control, Horseshoe& prior) {
  const auto position = approximation.position(Random(0, 0), control);
  position->set_hyperparameters(approximation.mode.centre);
  if (!std::isfinite(position->log_weight())) throw NumericalFailure();
  ScaleSampler sampler(*position);
  const int runs = kTuning.shrinkage.settling_runs;
  const Eigen::ArrayXd noise = sampler.noise();
  Eigen::ArrayXd mean = Eigen::ArrayXd::Zero(noise.size());
  Eigen::ArrayXd factor = mean;
  for (int run = -runs / 2; run < runs; ++run) {
    control.stop_if_cancelled();
    sampler.run(1);
    if (run < 0) continue;
    mean += sampler.coefficients().array() / runs;
    factor += (1 + (sampler.scales().local.array() / noise).square()).inverse() / runs;
  }
  prior.typical = {(noise * (1 / factor - 1).max(0.0).sqrt()).max(mean.abs()),
                   sampler.scales().global};
}

double Position::move_scales(double share) {
  ScaleSampler sampler(*this);
  sampler.run(share);
  return try_scales(sampler.scales());
}

}  // namespace smallarea
