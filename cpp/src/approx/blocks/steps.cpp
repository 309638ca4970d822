// Metropolis steps in a block model that need no approximation.
#include <numeric>

#include "smallarea/approx/blocks.hpp"

namespace smallarea {
namespace {

constexpr Index kVectorLength = 8;

}  // namespace

BlockSteps::BlockSteps(Index most_blocks)
    : exponentials_(Vector::Zero(2 * most_blocks + kVectorLength)),
      offers_(std::max(kTileRows, 4 * most_blocks), 3) {}

BlockSteps::Totals BlockSteps::run(const Group& group, Index steps, Random& random,
                                   double* effects) {
  group_ = group;
  random_ = &random;
  effect_ = effects;
  double* out = value_ = exponentials_.data();
  median_ = out + group.count;
  std::fill_n(out + 2 * group.count, kVectorLength, 0.0);
  for (Index b = 0; b < group.count; ++b) {
    out[b] = group.centre[b] + group.sd * effects[b];
    out[group.count + b] = group.centre[b];
  }
  const Index padded = (2 * group.count + kVectorLength - 1) / kVectorLength * kVectorLength;
  vector_for(padded, [=](Index i) { out[i] = lane::exp(out[i]); });
  const double before = total();
  for (Index k = 0; k < steps; ++k) step();
  return {before, total()};
}

double BlockSteps::total() const { return std::accumulate(value_, value_ + group_.count, 0.0); }

void BlockSteps::step() {
  total_ = total();
  // Making the updates forwards or backwards with equal chances keeps the whole reversible.
  forward_ = random_->uniform() < 0.5;
  if (forward_) {
    leap();
    sweep();
    pick();
    trade();
    swap();
    absorb();
  } else {
    pick();
    absorb();
    swap();
    trade();
    sweep();
    leap();
  }
}

double BlockSteps::effect_of(Index block, double value) const {
  return (std::log(value) - group_.centre[block]) / group_.sd;
}

void BlockSteps::propose() {
  if (group_.sd != offers_sd_ || offers_used_ + group_.count > offers_.rows()) {
    random_->fill_normal(offers_.col(0).data(), offers_.rows());
    vector_for(offers_.rows(),
               [sd = group_.sd, effect = offers_.col(0).data(), factor = offers_.col(1).data()](
                   Index i) { factor[i] = lane::exp(sd * effect[i]); });
    random_->fill_log_uniform(offers_.col(2).data(), offers_.rows());
    offers_sd_ = group_.sd;
    offers_used_ = 0;
  }
  new_effect_ = &offers_(offers_used_, 0);
  new_factor_ = &offers_(offers_used_, 1);
  threshold_ = &offers_(offers_used_, 2);
  offers_used_ += group_.count;
}

double BlockSteps::leap_weight(double effect, double value, double total) const {
  const double log_likelihood = group_.log_likelihood(total);
  const double log_prior = -effect * effect / 2;
  // This is the other half of the mixture, as a density of the effect, over the prior.
  const double odds = group_.sd * value / std::sqrt(group_.variance);
  const double excess = log_likelihood - log_prior;
  return excess > 0 ? log_prior - std::log(std::exp(-excess) + odds)
                    : log_likelihood - std::log(1 + odds * std::exp(excess));
}

void BlockSteps::leap() {
  for (Index k = 0; group_.is_high && k < std::min(group_.count, kTuning.blocks.most_leaps); ++k) {
    const auto b = static_cast<Index>(random_->uniform() * static_cast<double>(group_.count));
    const double rest = total_ - value_[b];
    double effect = random_->normal();
    double value = group_.direct - rest + std::sqrt(group_.variance) * effect;
    if (random_->uniform() < 0.5) {
      value = std::exp(group_.centre[b] + group_.sd * effect);
    } else if (value > 0) {
      effect = effect_of(b, value);
    } else {
      continue;
    }
    if (!random_->accepts(leap_weight(effect, value, rest + value) -
                          leap_weight(effect_[b], value_[b], total_))) {
      continue;
    }
    value_[b] = value;
    effect_[b] = effect;
    total_ = rest + value;
  }
}

void BlockSteps::sweep() {
  propose();
  double shortfall = group_.direct - total_;
  for (Index k = 0; k < group_.count; ++k) {
    const Index b = in_turn(k);
    const double change = new_value(b) - value_[b];
    if (change * (shortfall - change / 2) > group_.variance * threshold_[b]) {
      shortfall -= change;
      value_[b] = new_value(b);
      effect_[b] = new_effect_[b];
    }
  }
  total_ = total();
}

void BlockSteps::pick() {
  squares_ = std::inner_product(value_, value_ + group_.count, value_, 0.0);
  double left = random_->uniform() * squares_;
  for (pivot_ = 0; pivot_ + 1 < group_.count; ++pivot_) {
    left -= lane::square(value_[pivot_]);
    if (left < 0) break;
  }
}

// The target is now the posterior times the pivot's chance, value^2 / squares. As a density of
// the pivot's value, its prior has a factor 1 / value.
bool BlockSteps::move_pivot(double value, double other_squares, double threshold) {
  if (!(value > 0)) return false;
  const double effect = effect_of(pivot_, value);
  const double held = effect_[pivot_];
  const double squares = other_squares + value * value;
  const double margin = (effect - held) * (group_.sd - (effect + held) / 2) - threshold;
  // Bounds on the logarithm settle nearly every case.
  if (!(margin > squares / squares_ - 1 ||
        (margin > 1 - squares_ / squares && margin > std::log(squares / squares_)))) {
    return false;
  }
  value_[pivot_] = value;
  effect_[pivot_] = effect;
  squares_ = squares;
  return true;
}

double BlockSteps::other_squares() const {
  double sum = 0;
  for (Index b = 0; b < group_.count; ++b) sum += b == pivot_ ? 0 : lane::square(value_[b]);
  return sum;
}

void BlockSteps::trade() {
  if (group_.count == 1) return;
  propose();
  double others = other_squares();
  for (Index k = 0; k < group_.count; ++k) {
    const Index b = in_turn(k);
    if (b == pivot_) continue;
    const double change = new_value(b) - value_[b];
    const double new_others = std::max(others + change * (new_value(b) + value_[b]), 0.0);
    if (!move_pivot(value_[pivot_] - change, new_others, threshold_[b])) continue;
    others = new_others;
    value_[b] = new_value(b);
    effect_[b] = new_effect_[b];
  }
}

void BlockSteps::swap() {
  const auto others = static_cast<double>(group_.count - 1);
  for (Index k = 0; k < std::min(group_.count - 1, kTuning.blocks.most_swaps); ++k) {
    auto other = static_cast<Index>(random_->uniform() * others);
    if (other >= pivot_) ++other;
    const double offset = (group_.centre[pivot_] - group_.centre[other]) / group_.sd;
    const double pivot_effect = effect_[other] - offset;
    const double other_effect = effect_[pivot_] + offset;
    if (!random_->accepts(offset * (effect_[other] - other_effect))) continue;
    effect_[pivot_] = pivot_effect;
    effect_[other] = other_effect;
    std::swap(value_[pivot_], value_[other]);
    pivot_ = other;
  }
}

void BlockSteps::absorb() {
  const double total = group_.direct + std::sqrt(group_.variance) * random_->normal();
  const double value = value_[pivot_] + (total - total_);
  if (move_pivot(value, other_squares(), random_->log_uniform())) total_ = total;
}

RidgeSteps::RidgeSteps(const LatentModel& model, const BlockGroups& groups,
                       const Vector& sampling_variance)
    : model_(model), groups_(groups), precision_(sampling_variance.cwiseInverse()) {
  const Vector typical = groups_.likelihood->start().array().exp();
  weight_ = typical.cwiseProduct(precision_);
  information_ = weight_.dot(typical);
  Ridge next{{model.coefficient_mean.size(), 0}, model.first_of_effects()};
  for (const auto& effect : model.effects) {
    next.columns = {next.columns.end(), effect->size()};
    const auto columns = groups_.varying_matrix.middleCols(next.columns.first, next.columns.count);
    if (effect->is_spherical() && effect->size() <= kTuning.blocks.most_ridge_levels &&
        columns.nonZeros() > 0) {
      effects_.push_back(next);
    }
    next.hyperparameter += std::ssize(effect->parameters());
  }
}

Vector RidgeSteps::rates(const Vector& log_value) const {
  Vector value(log_value.size());
  vector_for(value.size(),
             [out = value.data(), in = log_value.data()](Index b) { out[b] = lane::exp(in[b]); });
  Matrix sums(precision_.size(), 2);
  groups_.segments.sum(groups_.segments.all(), value.data(), value.data(), sums.col(0).data(),
                       sums.col(1).data());
  return sums.col(0);
}

double RidgeSteps::log_likelihood(const Vector& rate) const {
  const Vector log_rate = rate.array().log();
  Matrix out(rate.size(), 2);
  groups_.likelihood->evaluate(groups_.segments.all(), log_rate.data(), out.col(0).data(),
                               out.col(1).data());
  return out.col(0).sum();
}

// The proposals are Cauchy about the least-squares fit, and so reach it from however far away.
void RidgeSteps::move_mean(Values values, double sd, Random& random, Vector& log_value) {
  const double prior_precision = static_cast<double>(values.size()) / (sd * sd);
  const double mean = values.mean();
  const double squares = rate_.cwiseAbs2().dot(precision_);
  const double factor = rate_.cwiseProduct(precision_).dot(groups_.direct_rate) / squares;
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
  for (int k = 0; k < kTuning.blocks.ridge_proposals; ++k) {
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
void RidgeSteps::move_contrasts(Span columns, double sd, double step, Random& random,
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
  groups_.segments.spread(groups_.segments.all(), groups_.common.times(change).data(),
                          moved.data());
  moved += log_value;
  groups_.varying.add_product({0, moved.size()}, change, moved.data());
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

void RidgeSteps::run(const Vector& hyperparameters, Random& random, Vector& shared,
                     Vector& log_value) {
  const std::vector<double> sds = values_at(model_.parameters(), hyperparameters.data());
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
