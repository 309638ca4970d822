#include "smallarea/likelihoods/block/walk.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr Index kMostSwaps = 8;
constexpr Index kMostLeaps = 3;
constexpr Index kVectorLength = 8;

}  // namespace

BlockWalk::BlockWalk(Index most_blocks)
    : exponentials_(Vector::Zero(2 * most_blocks + kVectorLength)),
      offers_(std::max(kTileRows, 4 * most_blocks), 3) {}

BlockWalk::Totals BlockWalk::run(const Site& site, Index steps, Random& random, double* effects) {
  site_ = site;
  random_ = &random;
  effect_ = effects;
  double* out = value_ = exponentials_.data();
  median_ = out + site.count;
  std::fill_n(out + 2 * site.count, kVectorLength, 0.0);
  for (Index b = 0; b < site.count; ++b) {
    out[b] = site.centre[b] + site.sd * effects[b];
    out[site.count + b] = site.centre[b];
  }
  const Index padded = (2 * site.count + kVectorLength - 1) / kVectorLength * kVectorLength;
  vector_for(padded, [=](Index i) { out[i] = lane::exp(out[i]); });
  const double before = total();
  for (Index k = 0; k < steps; ++k) step();
  return {before, total()};
}

double BlockWalk::total() const { return std::accumulate(value_, value_ + site_.count, 0.0); }

void BlockWalk::step() {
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

double BlockWalk::effect_of(Index block, double value) const {
  return (std::log(value) - site_.centre[block]) / site_.sd;
}

void BlockWalk::propose() {
  if (site_.sd != offers_sd_ || offers_used_ + site_.count > offers_.rows()) {
    random_->fill_normal(offers_.col(0).data(), offers_.rows());
    vector_for(offers_.rows(),
               [sd = site_.sd, effect = offers_.col(0).data(), factor = offers_.col(1).data()](
                   Index i) { factor[i] = lane::exp(sd * effect[i]); });
    random_->fill_log_uniform(offers_.col(2).data(), offers_.rows());
    offers_sd_ = site_.sd;
    offers_used_ = 0;
  }
  new_effect_ = &offers_(offers_used_, 0);
  new_factor_ = &offers_(offers_used_, 1);
  threshold_ = &offers_(offers_used_, 2);
  offers_used_ += site_.count;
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
  for (Index k = 0; k < site_.count; ++k) {
    const Index b = in_turn(k);
    const double change = new_value(b) - value_[b];
    if (change * (shortfall - change / 2) > site_.variance * threshold_[b]) {
      shortfall -= change;
      value_[b] = new_value(b);
      effect_[b] = new_effect_[b];
    }
  }
  total_ = total();
}

void BlockWalk::pick() {
  squares_ = std::inner_product(value_, value_ + site_.count, value_, 0.0);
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
  double sum = 0;
  for (Index b = 0; b < site_.count; ++b) sum += b == pivot_ ? 0 : lane::square(value_[b]);
  return sum;
}

void BlockWalk::trade() {
  if (site_.count == 1) return;
  propose();
  double others = other_squares();
  for (Index k = 0; k < site_.count; ++k) {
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
  if (move_pivot(value, other_squares(), random_->log_uniform())) total_ = total;
}

}  // namespace smallarea
