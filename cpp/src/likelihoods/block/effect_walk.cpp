#include "smallarea/likelihoods/block/effect_walk.hpp"

#include <cmath>
#include <numbers>
#include <utility>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr Index kMostWalkedLevels = 24;
constexpr int kMeanProposals = 4;

}  // namespace

EffectWalk::EffectWalk(const LatentModel& model, const BlockInterior& interior)
    : model_(model),
      sites_(interior.sites()),
      precision_(interior.sampling_variance().cwiseInverse()) {
  const Vector typical = sites_.likelihood->start().array().exp();
  weight_ = typical.cwiseProduct(precision_);
  information_ = weight_.dot(typical);
  Walked next{{model.coefficient_mean.size(), 0}, 1};
  for (const auto& effect : model.effects) {
    next.columns = {next.columns.end(), effect->size()};
    const auto columns = sites_.varying_matrix.middleCols(next.columns.first, next.columns.count);
    if (effect->is_spherical() && effect->size() <= kMostWalkedLevels && columns.nonZeros() > 0) {
      effects_.push_back(next);
    }
    next.hyperparameter += std::ssize(effect->parameters());
  }
}

Vector EffectWalk::rates(const Vector& log_value) const {
  Vector value(log_value.size());
  vector_for(value.size(),
             [out = value.data(), in = log_value.data()](Index b) { out[b] = lane::exp(in[b]); });
  Matrix sums(precision_.size(), 2);
  sites_.segments.sum(sites_.segments.all(), value.data(), value.data(), sums.col(0).data(),
                      sums.col(1).data());
  return sums.col(0);
}

double EffectWalk::log_likelihood(const Vector& rate) const {
  const Vector log_rate = rate.array().log();
  Matrix out(rate.size(), 2);
  sites_.likelihood->evaluate(sites_.segments.all(), log_rate.data(), out.col(0).data(),
                              out.col(1).data());
  return out.col(0).sum();
}

// Cauchy proposals about the least-squares fit, which reach it from however far away.
void EffectWalk::move_mean(Values values, double sd, Random& random, Vector& log_value) {
  const double prior_precision = static_cast<double>(values.size()) / (sd * sd);
  const double mean = values.mean();
  const double squares = rate_.cwiseAbs2().dot(precision_);
  const double factor = rate_.cwiseProduct(precision_).dot(sites_.direct_rate) / squares;
  const double information = factor > 0 ? factor * factor * squares : 0;
  const double pull = factor > 0 ? information * (mean + std::log(factor)) : 0;
  const double centre = pull / (information + prior_precision);
  const double width = 1 / std::sqrt(information + prior_precision);
  const auto log_weight = [&](double candidate) {
    return log_likelihood(rate_ * std::exp(candidate - mean)) -
           prior_precision * candidate * candidate / 2 +
           std::log1p(lane::square((candidate - centre) / width));
  };
  double held = mean;
  double held_weight = log_weight(held);
  for (int k = 0; k < kMeanProposals; ++k) {
    const double offered = centre + width * std::tan(std::numbers::pi * (random.uniform() - 0.5));
    const double weight = log_weight(offered);
    if (!random.accepts(weight - held_weight)) continue;
    held = offered;
    held_weight = weight;
  }
  values.array() += held - mean;
  log_value.array() += held - mean;
  rate_ *= std::exp(held - mean);
}

// The contrasts take a step that preserves their prior, and the mean a shear with unit Jacobian.
void EffectWalk::move_contrasts(Span columns, double sd, double step, Random& random,
                                Vector& shared, Vector& log_value) {
  auto values = shared.segment(columns.first, columns.count);
  const double mean = values.mean();
  Vector noise(columns.count);
  random.fill_normal(noise);
  Vector change = Vector::Zero(shared.size());
  change.segment(columns.first, columns.count) =
      (std::sqrt(1 - step * step) - 1) * (values.array() - mean) +
      step * sd * (noise.array() - noise.mean());
  Vector moved(log_value.size());
  sites_.segments.spread(sites_.segments.all(), sites_.common.times(change).data(), moved.data());
  moved += log_value;
  sites_.varying.add_product({0, moved.size()}, change, moved.data());
  Vector rate = rates(moved);

  const double prior_precision = static_cast<double>(columns.count) / (sd * sd);
  const double shift = information_ / (information_ + prior_precision) *
                       std::log(weight_.dot(rate_) / weight_.dot(rate));
  rate *= std::exp(shift);
  const double log_prior_ratio = -prior_precision * shift * (mean + shift / 2);
  if (!random.accepts(log_likelihood(rate) - log_likelihood(rate_) + log_prior_ratio)) return;
  shared += change;
  values.array() += shift;
  log_value = moved.array() + shift;
  rate_ = std::move(rate);
}

void EffectWalk::run(const Vector& hyperparameters, Random& random, Vector& shared,
                     Vector& log_value) {
  Vector sds(hyperparameters.size());
  model_.report_hyperparameters(hyperparameters, sds.data());
  rate_ = rates(log_value);
  for (const auto& [columns, hyperparameter] : effects_) {
    const double sd = sds[hyperparameter];
    move_mean(shared.segment(columns.first, columns.count), sd, random, log_value);
    for (const double step : {1.0, 0.4, std::pow(0.02, random.uniform())}) {
      move_contrasts(columns, sd, step, random, shared, log_value);
    }
  }
}

}  // namespace smallarea
