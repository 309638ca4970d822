#include "smallarea/likelihoods/block/level_chain.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "smallarea/sampler/forgetting.hpp"

namespace smallarea {
namespace {

constexpr Index kProposals = 1;
constexpr double kLargestStart = 3;
constexpr Index kLeastRidgeSweeps = 3;
constexpr Index kInnerBurnIn = 24;
constexpr Index kShortestTrace = 100;
constexpr Index kLongestTrace = 600;
constexpr Index kTraceWork = 2'000'000;
constexpr int kMostLengthenings = 3;
constexpr Index kLongestWalk = 32;
// A small problem is cheap, and its conditioning values stray furthest from the typical ones.
constexpr Index kLeastWork = 2000;
constexpr Index kMostSweepsForSize = 6;

}  // namespace

LevelChain::LevelChain(const Approximation& approximation, const UnitLayout& layout,
                       const Random& random, const Control& control)
    : layout_(layout),
      state_(approximation, random, control),
      hamiltonian_(state_, {.has_interior = state_.interior != nullptr}),
      site_(state_),
      effect_walk_(state_.gaussian.model(), interior()) {}

void LevelChain::condition_on(const Vector& shared, const Vector& hyperparameters) {
  if (!std::isfinite(state_.factor->update(hyperparameters))) throw NumericalFailure();
  state_.factor->hold_coefficients(shared);
  if (effect_walk_.is_needed()) {
    // Far along a ridge z is far from normal, and would be a poor start at other values.
    for (Vector* z : {&state_.z, &state_.fixed_z})
      *z = z->cwiseMax(-kLargestStart).cwiseMin(kLargestStart);
  }
  state_.factor->colour(state_.z.data(), state_.current.shared);
}

void LevelChain::sweep() {
  if (moves_shared()) hamiltonian_.run();
  if (effect_walk_.is_needed()) {
    site_.redraw_interiors({.proposals = 0, .walk_everywhere = false});  // refreshes the log values
    walk_effects();
  }
  site_.redraw_interiors({.proposals = kProposals, .walk_everywhere = true});
}

void LevelChain::walk_effects() {
  const Gathering& gathering = interior().gathering();
  Vector shared = gathering.reflected(state_.current.shared);
  Vector log_value = interior().log_value();
  effect_walk_.run(state_.factor->hyperparameters(), state_.random, shared, log_value);
  state_.current.shared = gathering.reflected(shared);
  state_.factor->whiten(state_.current.shared, state_.z.data());
  state_.update_sites([&](Span tile) {
    interior().adopt(log_value, state_.values.predictor.data());
    state_.sites.whiten(state_.values, state_.site_z(tile));
    return state_.sites.score(state_.values);
  });
}

void LevelChain::write(double* totals) {
  layout_.draw_totals(interior(), state_.current.shared, state_.factor->site_sd(), state_.random,
                      log_unsampled_, totals);
}

void LevelChain::warm_up(const Vector& shared, const Vector& hyperparameters, Index effort) {
  state_.random.fill_normal(state_.z);
  condition_on(shared, hyperparameters);
  site_.initialise();
  for (Index k = 0; k < kInnerBurnIn; ++k) sweep();
  Matrix totals = trace();
  hamiltonian_.stop_adapting();
  for (int round = 0; round < kMostLengthenings && lengthen_slow_walks(totals); ++round) {
    totals = trace();
    choose_sweeps(totals);
    if (sweeps_per_draw_ == 1 && totals.cols() == kShortestTrace) break;  // another would be dear
  }
  interior().stop_adapting();
  choose_sweeps(totals);
  const Index for_size = std::min(kLeastWork / interior().log_value().size(), kMostSweepsForSize);
  sweeps_per_draw_ = effort * std::max({sweeps_per_draw_, for_size,
                                        effect_walk_.is_needed() ? kLeastRidgeSweeps : 1});
}

Matrix LevelChain::trace() {
  const Index affordable = kTraceWork / interior().log_value().size();
  Matrix totals(layout_.units, std::clamp(affordable, kShortestTrace, kLongestTrace));
  for (auto column : totals.colwise()) {
    sweep();
    write(column.data());
  }
  const Matrix logs = totals(layout_.site_unit, Eigen::all).array().log();
  return logs.colwise() - logs.rowwise().mean();
}

bool LevelChain::lengthen_slow_walks(const Matrix& trace) {
  const double noise = 1 / std::sqrt(trace.cols());
  const Vector memory = autocorrelations(trace, 1).cwiseAbs();
  // A slow mode with a small share of the variance shows as a low plateau.
  Vector plateau = Vector::Zero(memory.size());
  for (Index lag = 2; lag < 6; ++lag) plateau += autocorrelations(trace, lag) / 4;
  bool lengthened = false;
  for (Index site = 0; site < memory.size(); ++site) {
    double factor = plateau[site] > kMeanMemory + 0.75 * noise ? 4 : 1;
    if (memory[site] > kLargestMemory + noise / 2) {
      const double left = std::min(memory[site] + noise, 0.99);
      factor = std::max(factor, std::log(kMeanMemory) / std::log(left));
    }
    lengthened = lengthened || factor > 1;
    Index& steps = interior().walks()[site];
    steps = std::min(steps * static_cast<Index>(std::ceil(factor)), kLongestWalk);
  }
  return lengthened;
}

void LevelChain::choose_sweeps(const Matrix& trace) {
  const Forgetting found = sweeps_to_forget(trace);
  sweeps_per_draw_ = found.sweeps;
  memory_ = found.memory;
}

void LevelChain::draw(const Vector& shared, const Vector& hyperparameters, double* totals) {
  condition_on(shared, hyperparameters);
  if (moves_shared()) state_.evaluate(*state_.factor, state_.z, state_.current);
  for (Index k = 0; k < sweeps_per_draw_; ++k) sweep();
  write(totals);
}

}  // namespace smallarea
