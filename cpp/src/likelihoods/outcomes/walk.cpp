#include "smallarea/likelihoods/outcomes/walk.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace smallarea {
namespace {

constexpr double kLeastWalkBudget = 50;
constexpr double kMostStepsPerSite = 200;
constexpr double kEntriesPerStep = 256;  // of a correlation matrix, that cost as much as a step
constexpr double kSwapShare = 0.2;
constexpr double kLongestWalkStep = 5;
constexpr double kWalkStepRange = 25;

Index index_below(Index count, Random& random) {
  return std::min(static_cast<Index>(random.uniform() * static_cast<double>(count)), count - 1);
}

}  // namespace

OutcomeWalk::OutcomeWalk(const OutcomeLikelihood& likelihood)
    : likelihood_(likelihood),
      sites_(likelihood.sites()),
      each_(sites_.count()),
      misfit_(Vector::Zero(sites_.count())),
      steps_(misfit_),
      observed_(sites_.observed.size(), 3),
      change_(sites_.predictors(), 2),
      predictor_change_(sites_.predictors(), 2),
      new_rates_(sites_.share.cols(), 2) {
  const auto add = [&](Span span) {
    for (Index k = span.first; k < span.end(); ++k) {
      Site& site = each_[sites_.observed[k] % Conditioning::padded(sites_.count())];
      site.observations.push_back(k);
      if (!site.spans.empty() && site.spans.back().first == span.first) continue;
      site.spans.push_back(span);
      site.cost += std::pow(span.count, 2) / kEntriesPerStep;
    }
  };
  if (const BlockDiagonal* correlation = sites_.likelihood->error_correlation()) {
    for (const auto& [first, values] : correlation->blocks()) add({first, values.rows()});
  } else {
    for (Index k = 0; k < sites_.observed.size(); ++k) add({k, 1});
  }
}

// Were a site's transport exact, the likelihood would have no slope in its z.
void OutcomeWalk::adapt(const Vector& x) {
  Vector gradient;
  likelihood_.evaluate(x, {}, gradient, gradient);
  const Eigen::Map<const Matrix> own(&gradient[sites_.shared_count()], sites_.rows(),
                                     sites_.predictors());
  for (Index site = 0; site < sites_.count(); ++site) {
    const auto [first, count] = sites_.segments.rows(site);
    const double squares = own.middleRows(first, count).squaredNorm();
    if (std::isfinite(squares)) misfit_[site] += squares;
  }
  const double budget = std::max(static_cast<double>(sites_.rows()), kLeastWalkBudget);
  const double rate = budget / std::max(misfit_.sum(), 1e-300);
  for (Index site = 0; site < sites_.count(); ++site) {
    steps_[site] = std::min(rate * misfit_[site] / each_[site].cost, kMostStepsPerSite);
  }
}

void OutcomeWalk::run(Vector& x, Random& random) {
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
    observed_(k, 0) = likelihood_.rates().log_mean(sites_.observed[k]);
  }
  for (Index site = 0; site < sites_.count(); ++site) {
    const auto steps = static_cast<Index>(steps_[site] + random.uniform());
    if (steps > 0) walk(site, steps, random);
  }
  likelihood_.whiten(standard_.transpose(), x);
}

void OutcomeWalk::walk(Index site, Index steps, Random& random) {
  const auto [first, count] = sites_.segments.rows(site);
  const SiteRates& placed = likelihood_.rates();
  mean_ = (sites_.response == Response::predictor ? placed.of_rows : placed.mean).row(site);
  double height = log_likelihood(site, mean_);
  for (; steps > 0; --steps) {
    std::array<Index, 2> rows{first + index_below(count, random), 0};
    const Index moved = count > 1 && random.uniform() < kSwapShare ? 2 : 1;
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
      new_mean_ += sites_.share.row(rows[k]).transpose().cwiseProduct(new_rates_.col(k) -
                                                                      rates_.col(rows[k]));
    }
    const double new_height = log_likelihood(site, new_mean_);
    if (!random.accepts(log_ratio + new_height)) continue;
    height = new_height;
    mean_.swap(new_mean_);
    for (Index k = 0; k < moved; ++k) {
      standard_.col(rows[k]) += change_.col(k);
      predictor_.col(rows[k]) += predictor_change_.col(k);
      rates_.col(rows[k]) = new_rates_.col(k);
    }
  }
  log_likelihood(site, mean_);  // for the sites whose errors are correlated with this one's
}

// Along one standard effect, or so as to move one predictor alone.
void OutcomeWalk::propose_step(Random& random) {
  const Index k = index_below(change_.rows(), random);
  if (random.uniform() < 0.5) {
    change_.col(0).setUnit(k);
  } else {
    change_.col(0) = inverse_root_.col(k).normalized();
  }
  const double length = kLongestWalkStep * std::pow(kWalkStepRange, -random.uniform());
  change_.col(0) *= length * random.normal();
}

// The rows exchange their totals. Doing so twice restores them, and the Jacobian is one.
void OutcomeWalk::propose_swap(Index one, Index other) {
  auto difference = predictor_change_.col(0);
  difference = predictor_.col(other) - predictor_.col(one);
  for (Index k = 0; k < difference.size(); ++k) {
    const auto share = sites_.share.col(sites_.rate_of(k));
    if (share[one] > 0 && share[other] > 0) difference[k] += std::log(share[other] / share[one]);
  }
  change_.col(0) = inverse_root_.lazyProduct(difference);
  change_.col(1) = -change_.col(0);
}

void OutcomeWalk::write_rates(Index row, const double* change, double* out) const {
  for (Index k = 0; k < predictor_.rows(); ++k) {
    const double predictor = predictor_(k, row) + change[k];
    out[sites_.rate_of(k)] =
        sites_.response == Response::predictor ? predictor : std::exp(predictor);
  }
  const Index count = sites_.covariance.outcomes() + 1;
  for (Index first = 0; first < rates_.rows() && sites_.response == Response::shares;
       first += count) {
    Eigen::Map<Vector> odds(out + first, count);
    odds[count - 1] = 1;
    odds /= odds.sum();
  }
}

double OutcomeWalk::log_likelihood(Index site, const Vector& mean) {
  for (const Index k : each_[site].observations) {
    const double value = mean[sites_.observed[k] / Conditioning::padded(sites_.count())];
    observed_(k, 0) = sites_.response == Response::predictor ? value : std::log(value);
  }
  double sum = 0;
  for (const Span span : each_[site].spans) {
    sites_.likelihood->evaluate(span, &observed_(span.first, 0), &observed_(span.first, 1),
                                &observed_(span.first, 2));
    sum += observed_.col(1).segment(span.first, span.count).sum();
  }
  return sum;
}

}  // namespace smallarea
