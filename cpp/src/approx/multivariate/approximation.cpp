// Fits the multivariate approximation, and makes its own moves.
#include "smallarea/approx/multivariate.hpp"

namespace smallarea {
namespace {

class OutcomeFitter {
 public:
  OutcomeFitter(const std::shared_ptr<const OutcomeGroups>& groups, const Point* given,
                JointModel& model, const Control& control)
      : groups_(groups),
        given_(given),
        model_(model),
        control_(control),
        surrogate_(*groups),
        origin_(model.prior_mean()) {
    const Vector start = given != nullptr ? given->shared : groups->covariance.start();
    origin_.head(start.size()) = start;
  }

  JointFit run() {
    for (int round = 1;; ++round) {
      const GroupAverages averages = expand();
      const bool settled =
          round >= kTuning.multivariate.least_rounds &&
          fit_.factor->distance_from_origin() < kTuning.multivariate.settled_distance;
      if (settled || round == kTuning.multivariate.most_rounds) return std::move(fit_);
      surrogate_.update(averages, 0.5);
      const Vector change = fit_.mean - origin_;
      origin_ +=
          std::min(round <= kTuning.multivariate.bold_rounds ? 1 : 0.5, 1 / reach_of(change)) *
          change;
    }
  }

 private:
  [[nodiscard]] Index held() const { return given_ != nullptr ? groups_->coefficient_count : 0; }

  // Returns the change's length, over the longest step that the quadratic can be trusted for.
  [[nodiscard]] double reach_of(const Vector& change) const {
    double reach = change.head(groups_->covariance.coordinate_count()).lpNorm<Eigen::Infinity>() /
                   kTuning.multivariate.longest_coordinate_step;
    for (const DesignMatrix& design : groups_->designs) {
      reach = std::max(reach, design.times(change).norm() / std::sqrt(design.rows()));
    }
    return reach;
  }

  // Draws random signs for z, which for a group that one effect dominates are a Gauss-Hermite rule.
  Vector probe(Random& random) const {
    Vector z(origin_.size());
    random.fill_normal(z);
    z = z.cwiseSign();
    z.head(groups_->shared_count()).setZero();
    return z;
  }

  // The origin of z stays at zero: a slope there is integrated exactly by the Hamiltonian steps.
  GroupAverages expand() {
    const auto likelihood = std::make_shared<OutcomeLikelihood>(
        groups_, std::make_shared<Transport>(surrogate_.transport(origin_.data(), held())));
    likelihood->hold(origin_.head(held()));
    Expansion expansion{
        origin_, {}, 0, Vector::Zero(origin_.size()), likelihood->information({}, {})};
    GroupAverages averages(*groups_);
    Random random(0, 0);
    Vector offset;
    Vector gradient;
    constexpr double weight = 1.0 / (2 * kTuning.multivariate.probe_pairs);
    for (Index k = 0; k < 2 * kTuning.multivariate.probe_pairs; ++k) {
      control_.stop_if_cancelled();
      offset = k % 2 == 0 ? probe(random) : Vector(-offset);
      if (!std::isfinite(likelihood->evaluate(origin_ + offset, {}, gradient, gradient)))
        throw NumericalFailure();
      expansion.gradient.head(groups_->shared_count()) +=
          weight * gradient.head(groups_->shared_count());
      averages.add(*likelihood, weight);
    }
    model_.likelihood = likelihood;
    fit_.adopt(model_, std::move(expansion), control_,
               given_ != nullptr ? &given_->hyperparameters : nullptr);
    return averages;
  }

  std::shared_ptr<const OutcomeGroups> groups_;
  const Point* given_;
  JointModel& model_;
  const Control& control_;
  Surrogate surrogate_;
  Vector origin_;
  JointFit fit_;
};

Index index_below(Index count, Random& random) {
  return std::min(static_cast<Index>(random.uniform() * static_cast<double>(count)), count - 1);
}

}  // namespace

MultivariateApproximation::MultivariateApproximation(const OutcomeModel& model,
                                                     const OutcomeLevel& level,
                                                     const Control& control, const Point* held)
    : JointApproximation({model.prior, nullptr}), outcome_model_(model) {
  const auto groups = std::make_shared<const OutcomeGroups>(model, level);
  model_.effects.push_back(
      make_effect("independent", {groups->rows() * groups->predictors(), {}, {}, {}}));
  is_level = held != nullptr;
  if (held != nullptr) {
    // The likelihood ignores what x says of them, so they are just standard normals.
    model_.coefficient_mean = held->shared.head(model_.coefficient_mean.size());
    model_.coefficient_precision.setIdentity();
  }
  finish(OutcomeFitter(groups, held, model_, control).run(), control);
  typical = {gaussian().expansion().origin.head(groups->shared_count()), mode.centre};
}

std::unique_ptr<Position> MultivariateApproximation::position(const Random& random,
                                                              const Control& control) const {
  return std::make_unique<MultivariatePosition>(*this, random, control);
}

void MultivariateApproximation::write(const Vector& shared, const Vector& h, double* out) const {
  JointApproximation::write(shared, h, out);
  outcome_model_.covariance.report(shared.data(), out);
}

MultivariatePosition::MultivariatePosition(const MultivariateApproximation& approximation,
                                           const Random& random, const Control& control)
    : JointPosition(approximation, random, control),
      likelihood_(approximation.likelihood().fresh_copy()) {
  const OutcomeGroups& groups = likelihood_.groups();
  if (!groups.likelihood->is_gaussian() &&
      groups.rows() <= kTuning.multivariate.most_rows_for_steps * groups.count()) {
    steps_ = std::make_unique<OutcomeSteps>(likelihood_);
  }
  settings.hamiltonian = kLongRuns;
  if (!approximation.is_level) return;
  const LevelTuning& levels = kTuning.levels;
  settings.hamiltonian = {.acceptance = levels.multivariate_acceptance};
  settings.burn_in = levels.multivariate_burn_in;
  settings.adapts_in_trace = false;
  settings.adaptation = levels.multivariate_trace;
  settings.least_thinning =
      std::min(levels.least_multivariate_work / z.size(), levels.most_multivariate_sweeps);
}

void MultivariatePosition::make_own_moves(Sweep /*sweep*/) {
  if (!approximation.is_level) step_uncertain_sds();
  if (!steps_) return;
  passes += 2;
  Vector x = current.shared;
  steps_->run(x, random);
  Vector moved = z;
  factor_->add_diagonal_changes(x - current.shared, moved);
  evaluate(moved, proposed_);
  if (!std::isfinite(proposed_.remainder)) return;
  z.swap(moved);
  std::swap(current, proposed_);
}

// An sd that may be zero has a long tail in its log, which steps in the sd itself cross at once.
void MultivariatePosition::step_uncertain_sds() {
  const Expansion& expansion = gaussian_.expansion();
  for (const Index j : likelihood_.groups().covariance.sd_coordinates()) {
    const double uncertainty = 1 / std::sqrt(expansion.information.sparse.coeff(j, j));
    if (uncertainty < kTuning.multivariate.least_sd_uncertainty) continue;
    const double step = kTuning.multivariate.sd_step * uncertainty * std::exp(expansion.origin[j]) *
                        random.normal();
    const double change = std::log(std::abs(1 + step * std::exp(-current.shared[j])));
    Vector moved;  // M^-1 is M' times the precision, so this changes no other unknown
    factor_->pull_back(change * expansion.information.sparse.col(j).toDense(), moved);
    moved += z;
    evaluate(moved, proposed_);
    const double gain = (z.squaredNorm() - moved.squaredNorm()) / 2 - change;
    if (!random.accepts(proposed_.remainder - current.remainder + gain)) continue;
    z.swap(moved);
    std::swap(current, proposed_);
  }
}

void MultivariatePosition::hold(const Vector& shared, const Vector& h) {
  // Without hyperparameters, the first factorisation serves every draw.
  if (h.size() > 0 || !std::isfinite(log_weight())) set_hyperparameters(h);
  likelihood_.hold(shared.head(likelihood_.groups().coefficient_count));
}

void MultivariatePosition::resume() {
  evaluate(z, current);
  if (!std::isfinite(current.remainder)) throw NumericalFailure();
}

OutcomeSteps::OutcomeSteps(const OutcomeLikelihood& likelihood)
    : likelihood_(likelihood),
      groups_(likelihood.groups()),
      each_(groups_.count()),
      misfit_(Vector::Zero(groups_.count())),
      steps_(misfit_),
      observed_(groups_.observed.size(), 3),
      change_(groups_.predictors(), 2),
      predictor_change_(groups_.predictors(), 2),
      new_rates_(groups_.share.cols(), 2) {
  const auto add = [&](Span span) {
    for (Index k = span.first; k < span.end(); ++k) {
      Group& group = each_[groups_.observed[k] % padded_groups(groups_.count())];
      group.observations.push_back(k);
      if (!group.spans.empty() && group.spans.back().first == span.first) continue;
      group.spans.push_back(span);
      group.cost += std::pow(span.count, 2) / kTuning.multivariate.entries_per_step;
    }
  };
  if (const BlockDiagonal* correlation = groups_.likelihood->error_correlation()) {
    for (const auto& [first, values] : correlation->blocks()) add({first, values.rows()});
  } else {
    for (Index k = 0; k < groups_.observed.size(); ++k) add({k, 1});
  }
}

// Were a group's transport exact, the likelihood would have no slope in its z.
void OutcomeSteps::adapt(const Vector& x) {
  Vector gradient;
  likelihood_.evaluate(x, {}, gradient, gradient);
  const Eigen::Map<const Matrix> own(&gradient[groups_.shared_count()], groups_.rows(),
                                     groups_.predictors());
  for (Index group = 0; group < groups_.count(); ++group) {
    const auto [first, count] = groups_.segments.rows(group);
    const double squares = own.middleRows(first, count).squaredNorm();
    if (std::isfinite(squares)) misfit_[group] += squares;
  }
  const double budget =
      std::max(static_cast<double>(groups_.rows()), kTuning.multivariate.least_step_budget);
  const double rate = budget / std::max(misfit_.sum(), 1e-300);
  for (Index group = 0; group < groups_.count(); ++group) {
    steps_[group] = std::min(rate * misfit_[group] / each_[group].cost,
                             kTuning.multivariate.most_steps_per_group);
  }
}

void OutcomeSteps::run(Vector& x, Random& random) {
  if (adapting_) {
    adapt(x);
  } else {
    likelihood_.place(x);
  }
  const Matrix& root = likelihood_.root();
  inverse_root_.setIdentity(root.rows(), root.cols());
  root.triangularView<Eigen::Lower>().solveInPlace(inverse_root_);
  standard_ = likelihood_.standard_effects().transpose();
  predictor_ = likelihood_.predictor().transpose();
  rates_ = likelihood_.rates().of_rows.transpose();
  for (Index k = 0; k < observed_.rows(); ++k) {
    observed_(k, 0) = likelihood_.rates().log_mean(groups_.observed[k]);
  }
  for (Index group = 0; group < groups_.count(); ++group) {
    const auto steps = static_cast<Index>(steps_[group] + random.uniform());
    if (steps > 0) make_steps(group, steps, random);
  }
  likelihood_.whiten(standard_.transpose(), x);
}

void OutcomeSteps::make_steps(Index group, Index steps, Random& random) {
  const auto [first, count] = groups_.segments.rows(group);
  const GroupRates& placed = likelihood_.rates();
  mean_ = (groups_.response == Response::predictor ? placed.of_rows : placed.mean).row(group);
  double height = log_likelihood(group, mean_);
  for (; steps > 0; --steps) {
    std::array<Index, 2> rows{first + index_below(count, random), 0};
    const Index moved = count > 1 && random.uniform() < kTuning.multivariate.swap_share ? 2 : 1;
    if (moved == 2) {
      rows[1] = first + (rows[0] - first + 1 + index_below(count - 1, random)) % count;
      propose_swap(rows[0], rows[1]);
    } else {
      propose_step(random);
    }
    double log_ratio = -height;
    new_mean_ = mean_;
    for (Index k = 0; k < moved; ++k) {
      log_ratio -= change_.col(k).dot(standard_.col(rows[k]) + change_.col(k) / 2);
      predictor_change_.col(k) = likelihood_.root().lazyProduct(change_.col(k));
      write_rates(rows[k], &predictor_change_(0, k), &new_rates_(0, k));
      new_mean_ += groups_.share.row(rows[k]).transpose().cwiseProduct(new_rates_.col(k) -
                                                                       rates_.col(rows[k]));
    }
    const double new_height = log_likelihood(group, new_mean_);
    if (!random.accepts(log_ratio + new_height)) continue;
    height = new_height;
    mean_.swap(new_mean_);
    for (Index k = 0; k < moved; ++k) {
      standard_.col(rows[k]) += change_.col(k);
      predictor_.col(rows[k]) += predictor_change_.col(k);
      rates_.col(rows[k]) = new_rates_.col(k);
    }
  }
  log_likelihood(group, mean_);  // for the groups whose errors are correlated with this one's
}

// The step lies along one standard effect, or else moves one predictor alone.
void OutcomeSteps::propose_step(Random& random) {
  const Index k = index_below(change_.rows(), random);
  if (random.uniform() < 0.5) {
    change_.col(0).setUnit(k);
  } else {
    change_.col(0) = inverse_root_.col(k).normalized();
  }
  const double length = kTuning.multivariate.longest_step *
                        std::pow(kTuning.multivariate.step_range, -random.uniform());
  change_.col(0) *= length * random.normal();
}

// The rows exchange their totals. Doing so twice restores them, and the Jacobian is one.
void OutcomeSteps::propose_swap(Index one, Index other) {
  auto difference = predictor_change_.col(0);
  difference = predictor_.col(other) - predictor_.col(one);
  for (Index k = 0; k < difference.size(); ++k) {
    const auto share = groups_.share.col(groups_.rate_of(k));
    if (share[one] > 0 && share[other] > 0) difference[k] += std::log(share[other] / share[one]);
  }
  change_.col(0) = inverse_root_.lazyProduct(difference);
  change_.col(1) = -change_.col(0);
}

void OutcomeSteps::write_rates(Index row, const double* change, double* out) const {
  for (Index k = 0; k < predictor_.rows(); ++k) {
    const double predictor = predictor_(k, row) + change[k];
    out[groups_.rate_of(k)] =
        groups_.response == Response::predictor ? predictor : std::exp(predictor);
  }
  const Index count = groups_.covariance.outcomes() + 1;
  for (Index first = 0; first < rates_.rows() && groups_.response == Response::shares;
       first += count) {
    Eigen::Map<Vector> odds(out + first, count);
    odds[count - 1] = 1;
    odds /= odds.sum();
  }
}

double OutcomeSteps::log_likelihood(Index group, const Vector& mean) {
  for (const Index k : each_[group].observations) {
    const double value = mean[groups_.observed[k] / padded_groups(groups_.count())];
    observed_(k, 0) = groups_.response == Response::predictor ? value : std::log(value);
  }
  double sum = 0;
  for (const Span span : each_[group].spans) {
    groups_.likelihood->evaluate(span, &observed_(span.first, 0), &observed_(span.first, 1),
                                 &observed_(span.first, 2));
    sum += observed_.col(1).segment(span.first, span.count).sum();
  }
  return sum;
}

}  // namespace smallarea
