#include "smallarea/sampler/chain.hpp"

#include <algorithm>

namespace smallarea {
namespace {

constexpr Index kBurnIn = 15;
// With this many sites and reflections this often accepted, the sd needs no other move.
constexpr Index kSitesForNormalSd = 1000;
constexpr double kGoodAcceptance = 0.8;
constexpr double kFarSide = -0.75;  // the Hamiltonian move's correlation is then this
// Above this, a jump and a Hamiltonian step lose little by standing or falling together.
constexpr double kJoinedAcceptance = 0.85;
// The safeguards are a random-walk step, and mixture proposals for every site.
constexpr Index kFirstSafeguards = 3;
constexpr Index kSafeguardPeriod = 25;
// A site that strays into a tail heavier than the normal's would stay there without these.
constexpr Index kWideningPeriod = 10;
constexpr double kUsualWidening = 1.2;
constexpr double kWidening = 1.6;
constexpr Index kInteriorProposals = 2;
constexpr Index kStartingHalvings = 10;

}  // namespace

Chain::Chain(const Approximation& approximation, Index sweeps_per_draw, const Random& random,
             const Control& control)
    : state_(approximation, random, control),
      hyper_(state_, approximation.proposal),
      hamiltonian_(state_, state_.gaussian.model().has_site_effects()
                               ? HamiltonianStyle{.has_interior = state_.interior != nullptr}
                               : kLongRuns),
      site_(state_),
      has_site_effects_(state_.gaussian.model().has_site_effects()),
      sweeps_per_draw_(sweeps_per_draw) {
  if (state_.interior) reflection_ = std::make_unique<ReflectionMove>(state_);
}

void Chain::start() {
  if (!std::isfinite(state_.factor->update(hyper_.dispersed_start()))) {
    state_.factor->update(state_.approximation.proposal.mode().centre);
  }
  state_.random.fill_normal(state_.z);
  state_.random.fill_normal(state_.fixed_z);
  if (state_.approximation.is_exact) return;

  state_.factor->colour(state_.z.data(), state_.current.shared);
  if (has_site_effects_) {
    site_.initialise();
  } else {
    start_without_site_effects();
  }
  if (!std::isfinite(state_.current.remainder)) throw NumericalFailure();
}

// No site can be moved alone into the link's range, so the start is drawn in towards the mean.
void Chain::start_without_site_effects() {
  state_.fixed_z.setZero();
  for (Index k = 0; k < kStartingHalvings; ++k, state_.z /= 2) {
    state_.evaluate(state_.z, state_.current);
    if (std::isfinite(state_.current.remainder)) return;
  }
}

void Chain::jump_with_step() {
  hyper_.jump([this](const Vector& h, double log_proposal_ratio) {
    const double log_ratio = state_.swap_in(h) + log_proposal_ratio;
    HamiltonianMove::Verdict verdict;
    if (std::isfinite(log_ratio)) verdict = hamiltonian_.run(log_ratio);
    if (!verdict.accepted) state_.swap_back();
    return verdict.chance;
  });
}

void Chain::sweep() {
  ++sweeps_;
  const bool safeguard = sweeps_ <= kFirstSafeguards || sweeps_ % kSafeguardPeriod == 0;
  if (reflection_) reflection_->run();
  if (joins_moves_ && !safeguard) {
    jump_with_step();
  } else {
    if (always_jump_ || safeguard) hyper_.jump();
    if (always_walk_ || safeguard) hyper_.walk();
    if (state_.approximation.is_exact) return;
    hamiltonian_.run();
  }
  if (!has_site_effects_) return;
  if (state_.interior) {
    site_.redraw_interiors({.proposals = kInteriorProposals, .walk_everywhere = safeguard});
    return;
  }
  site_.run(safeguard ? state_.gaussian.sites() : state_.approximation.hard_sites,
            sweeps_ % kWideningPeriod == 0 ? kWidening : kUsualWidening);
}

Matrix Chain::run(Index draws) {
  Matrix hyperparameters(state_.factor->hyperparameters().size(), draws);
  for (auto draw : hyperparameters.colwise()) {
    for (Index k = 0; k < sweeps_per_draw_; ++k) sweep();
    draw = state_.factor->hyperparameters();
  }
  return hyperparameters;
}

void Chain::warm_up() {
  start();
  run(kBurnIn);
  // Needing several sweeps per draw is itself a sign that the approximation is poor.
  always_walk_ = hyper_.take_acceptance() < kPoorAcceptance || sweeps_per_draw_ > 1;
  if (!always_walk_) {
    hyper_.make_antithetic();
    hamiltonian_.make_antithetic();
    site_.make_antithetic();
  }
  if (reflection_ && state_.factor->hyperparameters().size() == 1 &&
      state_.gaussian.sites() >= kSitesForNormalSd) {
    reflection_->take_acceptance();
    run(kBurnIn);
    if (reflection_->take_acceptance() > kGoodAcceptance) {
      always_jump_ = always_walk_ = false;
      hamiltonian_.make_antithetic(kFarSide);
    }
  }
  // Small problems are cheap, and their posteriors the least normal.
  const Index length = std::clamp<Index>(200'000 / state_.gaussian.sites(), 60, 200);
  const Matrix draws = run(always_jump_ ? length : length / 2);
  const bool both_succeed = hyper_.acceptance() * hamiltonian_.acceptance() > kJoinedAcceptance;
  if (always_jump_) {
    hyper_.refit_while_poor(draws, [&] {
      always_walk_ = true;
      return run(length);
    });
  }
  hyper_.take_acceptance();
  if (state_.interior) state_.interior->stop_adapting();
  if (reflection_) reflection_->stop_adapting();
  hyper_.stop_adapting();
  hamiltonian_.stop_adapting();
  hamiltonian_.rule_out_poor_single_steps();
  joins_moves_ = both_succeed && !always_walk_ && has_site_effects_ && hamiltonian_.steps() == 1;
  hamiltonian_.take_acceptance();
}

void Chain::advance() {
  for (Index k = 0; k < sweeps_per_draw_; ++k) sweep();
  if (state_.approximation.is_exact) {
    state_.random.refresh_normal(state_.z.data(), state_.gaussian.shared_count(), kAntithetic);
    state_.factor->colour(state_.z.data(), state_.current.shared);
  }
  if (state_.approximation.is_exact || !has_site_effects_) site_.draw_exactly();
}

ChainStatistics Chain::statistics() {
  const bool is_exact = state_.approximation.is_exact;
  const Index hard_sites =
      state_.interior ? state_.interior->hard_sites() : state_.approximation.hard_sites;
  return {.hamiltonian_steps = is_exact ? 0 : hamiltonian_.steps(),
          .hard_sites = is_exact ? 0 : hard_sites,
          .passes = state_.passes,
          .hyperparameter_acceptance = reflection_ && !always_jump_ ? reflection_->take_acceptance()
                                                                    : hyper_.take_acceptance(),
          .hamiltonian_acceptance = hamiltonian_.take_acceptance()};
}

}  // namespace smallarea
