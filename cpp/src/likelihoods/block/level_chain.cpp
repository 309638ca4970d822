#include "smallarea/likelihoods/block/level_chain.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace smallarea {
namespace {

constexpr Index kProposals = 3;
constexpr Index kSafeguardPeriod = 20;
constexpr Index kBurnIn = 24;
constexpr Index kMeasuredSweeps = 128;
constexpr Index kMostSweeps = 24;
constexpr double kMeanMemory = 0.03;
constexpr double kLargestMemory = 0.1;
// A small problem is cheap, and its conditioning values stray furthest from the typical ones.
constexpr Index kLeastWork = 2000;
constexpr Index kMostSweepsForSize = 6;

}  // namespace

LevelChain::LevelChain(const Approximation& approximation, const UnitLayout& layout,
                       const Random& random, const Control& control)
    : layout_(layout),
      state_(approximation, random, control),
      hamiltonian_(state_),
      site_(state_) {}

void LevelChain::condition_on(const Vector& shared, const Vector& hyperparameters) {
  if (!std::isfinite(state_.factor->update(hyperparameters))) throw NumericalFailure();
  state_.factor->hold_coefficients(shared);
  state_.factor->colour(state_.z.data(), state_.current.shared);
}

void LevelChain::sweep(bool walk_everywhere) {
  const Interior::Effort effort{kProposals, walk_everywhere || ++sweeps_ % kSafeguardPeriod == 0};
  if (moves_shared()) hamiltonian_.run();
  site_.redraw_interiors(effort);
}

void LevelChain::write(double* totals) {
  layout_.draw_totals(dynamic_cast<const BlockInterior&>(*state_.interior), state_.current.shared,
                      state_.factor->site_sd(), state_.random, log_unsampled_, totals);
}

void LevelChain::warm_up(const Vector& shared, const Vector& hyperparameters, Index effort) {
  state_.random.fill_normal(state_.z);
  condition_on(shared, hyperparameters);
  site_.initialise();
  for (Index k = 0; k < kBurnIn; ++k) sweep(true);
  state_.interior->stop_adapting();
  Matrix totals(layout_.units, kMeasuredSweeps);
  for (auto column : totals.colwise()) {
    sweep(false);
    write(column.data());
  }
  hamiltonian_.stop_adapting();
  choose_sweeps(totals(layout_.site_unit, Eigen::all).array().log(), effort);
}

void LevelChain::choose_sweeps(Matrix log_totals, Index effort) {
  const auto units = static_cast<double>(log_totals.rows());
  log_totals.colwise() -= log_totals.rowwise().mean().eval();
  const Eigen::ArrayXd variance = log_totals.rowwise().squaredNorm() / kMeasuredSweeps;
  // What chance alone gives the mean of the autocorrelations, and the largest of them.
  const double mean_noise = 1 / std::sqrt(kMeasuredSweeps * units);
  const double largest_noise = std::sqrt(2 * std::log(2 * units) / kMeasuredSweeps);
  Index lag = 0;
  for (bool forgotten = false; !forgotten && lag < kMostSweeps;) {
    const Index pairs = kMeasuredSweeps - ++lag;
    const Eigen::ArrayXd memory = log_totals.leftCols(pairs)
                                      .cwiseProduct(log_totals.rightCols(pairs))
                                      .rowwise()
                                      .mean()
                                      .array() /
                                  variance;
    memory_ = memory.mean();
    forgotten =
        memory_ < kMeanMemory + mean_noise && memory.maxCoeff() < kLargestMemory + largest_noise;
  }
  const Index blocks = dynamic_cast<const BlockInterior&>(*state_.interior).log_value().size();
  sweeps_per_draw_ = effort * std::max(lag, std::min(kLeastWork / blocks, kMostSweepsForSize));
}

void LevelChain::draw(const Vector& shared, const Vector& hyperparameters, double* totals) {
  condition_on(shared, hyperparameters);
  if (moves_shared()) state_.evaluate(*state_.factor, state_.z, state_.current);
  for (Index k = 0; k < sweeps_per_draw_; ++k) sweep(false);
  write(totals);
}

}  // namespace smallarea
