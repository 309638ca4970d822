#include "smallarea/likelihoods/block/walk.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr Index kMostSwaps = 8;
constexpr Index kMostLeaps = 3;

}  // namespace

BlockWalk::BlockWalk(Index most_blocks)
    : value_(most_blocks),
      new_effect_(most_blocks),
      new_value_(most_blocks),
      threshold_(most_blocks) {}

double BlockWalk::run(const Site& site, Random& random, double* effects) {
  site_ = site;
  random_ = &random;
  effect_ = effects;
  total_ = vector_sum(site.count, [=, value = value_.data()](Index b) {
    return value[b] = lane::exp(site.centre[b] + site.sd * effects[b]);
  });
  // Making the updates forwards or backwards with equal chances keeps the whole reversible.
  forward_ = random.uniform() < 0.5;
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
  return value_.head(site.count).sum();
}

double BlockWalk::effect_of(Index block, double value) const {
  return (std::log(value) - site_.centre[block]) / site_.sd;
}

void BlockWalk::propose() {
  random_->fill_normal(new_effect_.data(), site_.count);
  random_->fill_uniform(threshold_.data(), site_.count);
  vector_for(site_.count, [site = site_, effect = new_effect_.data(), value = new_value_.data(),
                           threshold = threshold_.data()](Index b) {
    value[b] = lane::exp(site.centre[b] + site.sd * effect[b]);
    threshold[b] = lane::log(threshold[b]);
  });
}

double BlockWalk::leap_weight(double effect, double value, double total) const {
  const double log_likelihood = site_.log_likelihood(total);
  const double log_prior = -effect * effect / 2;
  // The other half of the mixture, as a density of the effect, over the prior.
  const double odds = site_.sd * value / std::sqrt(site_.variance);
  const double excess = log_likelihood - log_prior;
  return excess > 0 ? log_prior - std::log(std::exp(-excess) + odds)
                    : log_likelihood - std::log(1 + odds * std::exp(excess));
}

void BlockWalk::leap() {
  for (Index k = 0; site_.is_high && k < std::min(site_.count, kMostLeaps); ++k) {
    const auto b = static_cast<Index>(random_->uniform() * static_cast<double>(site_.count));
    const double rest = total_ - value_[b];
    double effect = random_->normal();
    double value = site_.direct - rest + std::sqrt(site_.variance) * effect;
    if (random_->uniform() < 0.5) {
      value = std::exp(site_.centre[b] + site_.sd * effect);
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

void BlockWalk::sweep() {
  propose();
  double shortfall = site_.direct - total_;
  for (Index step = 0; step < site_.count; ++step) {
    const Index b = in_turn(step);
    const double change = new_value_[b] - value_[b];
    if (change * (shortfall - change / 2) > site_.variance * threshold_[b]) {
      shortfall -= change;
      value_[b] = new_value_[b];
      effect_[b] = new_effect_[b];
    }
  }
  total_ = value_.head(site_.count).sum();
}

void BlockWalk::pick() {
  squares_ = value_.head(site_.count).squaredNorm();
  double left = random_->uniform() * squares_;
  for (pivot_ = 0; pivot_ + 1 < site_.count; ++pivot_) {
    left -= lane::square(value_[pivot_]);
    if (left < 0) break;
  }
}

// The target is now the posterior times the pivot's chance, value^2 / squares. As a density of
// the pivot's value, its prior has a factor 1 / value.
bool BlockWalk::move_pivot(double value, double other_squares, double threshold) {
  if (!(value > 0)) return false;
  const double effect = effect_of(pivot_, value);
  const double held = effect_[pivot_];
  const double squares = other_squares + value * value;
  const double margin = (effect - held) * (site_.sd - (effect + held) / 2) - threshold;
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

double BlockWalk::other_squares() const {
  return value_.head(pivot_).squaredNorm() +
         value_.segment(pivot_ + 1, site_.count - pivot_ - 1).squaredNorm();
}

void BlockWalk::trade() {
  if (site_.count == 1) return;
  propose();
  double others = other_squares();
  for (Index step = 0; step < site_.count; ++step) {
    const Index b = in_turn(step);
    if (b == pivot_) continue;
    const double change = new_value_[b] - value_[b];
    const double new_others = std::max(others + change * (new_value_[b] + value_[b]), 0.0);
    if (!move_pivot(value_[pivot_] - change, new_others, threshold_[b])) continue;
    others = new_others;
    value_[b] = new_value_[b];
    effect_[b] = new_effect_[b];
  }
}

void BlockWalk::swap() {
  const auto others = static_cast<double>(site_.count - 1);
  for (Index k = 0; k < std::min(site_.count - 1, kMostSwaps); ++k) {
    auto other = static_cast<Index>(random_->uniform() * others);
    if (other >= pivot_) ++other;
    const double offset = (site_.centre[pivot_] - site_.centre[other]) / site_.sd;
    const double pivot_effect = effect_[other] - offset;
    const double other_effect = effect_[pivot_] + offset;
    if (!random_->accepts(offset * (effect_[other] - other_effect))) continue;
    effect_[pivot_] = pivot_effect;
    effect_[other] = other_effect;
    std::swap(value_[pivot_], value_[other]);
    pivot_ = other;
  }
}

void BlockWalk::absorb() {
  const double total = site_.direct + std::sqrt(site_.variance) * random_->normal();
  const double value = value_[pivot_] + (total - total_);
  if (move_pivot(value, other_squares(), std::log(random_->uniform()))) total_ = total;
}

}  // namespace smallarea
