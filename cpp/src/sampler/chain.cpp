#include "smallarea/sampler/chain.hpp"

#include <algorithm>

namespace smallarea {
namespace {

constexpr Index kBurnInSweeps = 15;
constexpr Index kFirstSafeguards = 3;
constexpr Index kMostSweepsPerDraw = 64;
constexpr Index kMostRefits = 3;
constexpr Index kWatchedCoefficients = 10;
// The safeguards, a random-walk step and mixture proposals for every site, run once in this many.
constexpr Index kSafeguardPeriod = 25;
// A site that strays into a tail heavier than the normal's would stay there without these.
constexpr Index kWideningPeriod = 5;
constexpr double kWidening = 1.6;
constexpr double kPoorAcceptance = 0.4;

// The largest lag-one autocorrelation among the rows.
double slowest_autocorrelation(const Matrix& draws) {
  const Index last = draws.cols() - 1;
  const Vector jumps = (draws.rightCols(last) - draws.leftCols(last)).rowwise().squaredNorm();
  const Vector spread = (draws.colwise() - draws.rowwise().mean()).rowwise().squaredNorm();
  return 1 - (jumps.array() / (2 * spread.array() + 1e-300)).minCoeff();
}

}  // namespace

Chain::Chain(const Approximation& approximation, const Random& random, const Control& control)
    : state_(approximation, random, control), hyper_(state_), hamiltonian_(state_), site_(state_) {}

void Chain::start() {
  // Twice the approximation's spread, so that R-hat has something to detect.
  const auto& [centre, axes] = state_.approximation.proposal.mode();
  Vector offset(centre.size());
  state_.random.fill_normal(offset);
  offset = (2 * axes * offset).cwiseMax(-1).cwiseMin(1);
  if (!std::isfinite(state_.factor->update(centre + offset))) state_.factor->update(centre);
  if (state_.approximation.is_exact) return;

  state_.random.fill_normal(state_.z);
  state_.factor->colour(state_.z.data(), state_.current.shared);
  site_.initialise();
  if (!std::isfinite(state_.current.remainder)) throw NumericalFailure();
}

void Chain::sweep() {
  const bool safeguard = ++sweeps_ <= kFirstSafeguards || sweeps_ % kSafeguardPeriod == 0;
  hyper_.jump();
  if (always_walk_ || safeguard) hyper_.walk();
  if (state_.approximation.is_exact) return;
  hamiltonian_.run();
  site_.run(safeguard ? state_.gaussian.sites() : state_.approximation.hard_sites,
            sweeps_ % kWideningPeriod == 0 ? kWidening : 1);
}

void Chain::mix() {
  for (Index k = 0; k < sweeps_per_draw_; ++k) sweep();
}

void Chain::advance() {
  mix();
  if (!state_.approximation.is_exact) return;
  state_.random.fill_normal(state_.z.data(), state_.gaussian.shared_count());
  state_.factor->colour(state_.z.data(), state_.current.shared);
  site_.draw_exactly();
}

bool Chain::tune_window() {
  // Small problems are cheap, so they get longer windows and a stricter standard.
  const Index length = std::clamp<Index>(200'000 / state_.gaussian.sites(), 60, 300);
  const double largest_autocorrelation = length > 200 ? 0.35 : 0.6;
  const Index hypers = state_.factor->hyperparameters().size();
  const Index coefficients =
      state_.approximation.is_exact
          ? 0
          : std::min(state_.gaussian.model().coefficient_mean.size(), kWatchedCoefficients);
  Matrix draws(hypers + coefficients, length);
  for (auto draw : draws.colwise()) {
    mix();
    draw.head(hypers) = state_.factor->hyperparameters();
    draw.tail(coefficients) = state_.current.shared.head(coefficients);
  }

  const bool jumps_fail = hyper_.take_acceptance() < kPoorAcceptance;
  const bool walk_was_off = !std::exchange(always_walk_, jumps_fail);
  if (slowest_autocorrelation(draws) < largest_autocorrelation) return true;
  if (jumps_fail && walk_was_off) return false;
  const bool refit = jumps_fail && refits_ < kMostRefits;
  if (refit) hyper_.refit(draws.topRows(hypers));
  if (refit && refits_++ == 0) return false;
  sweeps_per_draw_ *= 2;
  return sweeps_per_draw_ >= kMostSweepsPerDraw;
}

void Chain::warm_up() {
  start();
  for (Index k = 0; k < kBurnInSweeps; ++k) sweep();
  always_walk_ = hyper_.take_acceptance() < kPoorAcceptance;
  while (!tune_window()) {
  }
  hyper_.stop_adapting();
  hamiltonian_.stop_adapting();
  hamiltonian_.take_acceptance();
}

ChainStatistics Chain::statistics() {
  const bool is_exact = state_.approximation.is_exact;
  return {.sweeps_per_draw = sweeps_per_draw_,
          .hamiltonian_steps = is_exact ? 0 : hamiltonian_.steps(),
          .hard_sites = is_exact ? 0 : state_.approximation.hard_sites,
          .passes = state_.passes,
          .hyperparameter_acceptance = hyper_.take_acceptance(),
          .hamiltonian_acceptance = hamiltonian_.take_acceptance()};
}

}  // namespace smallarea
