#include "smallarea/likelihoods/block/walk.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr Index kMostSwaps = 8;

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

// The pivot's chance, value / total, cancels the 1 / value in its log-normal density below.
void BlockWalk::pick() {
  double left = random_->uniform() * total_;
  for (pivot_ = 0; pivot_ + 1 < site_.count; ++pivot_) {
    left -= value_[pivot_];
    if (left < 0) break;
  }
}

void BlockWalk::trade() {
  if (site_.count == 1) return;
  propose();
  for (Index step = 0; step < site_.count; ++step) {
    const Index b = in_turn(step);
    const double rest = value_[pivot_] - (new_value_[b] - value_[b]);
    if (b == pivot_ || !(rest > 0)) continue;
    const double effect = effect_of(pivot_, rest);
    if (lane::square(effect_[pivot_]) - lane::square(effect) > 2 * threshold_[b]) {
      value_[pivot_] = rest;
      effect_[pivot_] = effect;
      value_[b] = new_value_[b];
      effect_[b] = new_effect_[b];
    }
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
  if (!(value > 0 && total > 0)) return;
  const double effect = effect_of(pivot_, value);
  const double gain = (lane::square(effect_[pivot_]) - lane::square(effect)) / 2;
  if (!(random_->uniform() * total < total_ * std::exp(gain))) return;
  value_[pivot_] = value;
  effect_[pivot_] = effect;
  total_ = total;
}

}  // namespace smallarea
