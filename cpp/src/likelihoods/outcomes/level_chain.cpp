#include "smallarea/likelihoods/outcomes/level_chain.hpp"

#include <algorithm>
#include <cmath>

#include "smallarea/sampler/failure.hpp"

namespace smallarea {
namespace {

constexpr Index kLevelBurnIn = 60;
constexpr Index kLevelTrace = 120;
// A small problem is cheap, and its conditioning values stray furthest from the typical ones.
constexpr Index kLeastLevelWork = 4000;
constexpr Index kMostSweepsWhenSmall = 8;
// A refused step keeps a draw for other conditioning values, so refusals must be rare.
constexpr double kLevelAcceptance = 0.9;

}  // namespace

OutcomeLevelChain::OutcomeLevelChain(const JointGaussian& gaussian, const GivenValues& typical,
                                     Index effort, const Random& random, const Control& control)
    : state_(gaussian, random, control),
      likelihood_(dynamic_cast<OutcomeLikelihood&>(*state_.private_likelihood)),
      hamiltonian_(state_, {.acceptance = kLevelAcceptance}) {
  state_.random.fill_normal(state_.z);
  condition_on(typical.shared, typical.hyperparameters);
  for (Index k = 0; k < kLevelBurnIn; ++k) sweep();
  hamiltonian_.stop_adapting();
  if (state_.local_move) state_.local_move->stop_adapting();

  const Indices& observed = likelihood_.sites().observed;
  Matrix trace(observed.size(), kLevelTrace);
  for (auto column : trace.colwise()) {
    sweep();
    likelihood_.place(state_.current.shared);
    for (Index k = 0; k < observed.size(); ++k)
      column[k] = likelihood_.rates().log_mean(observed[k]);
  }
  forgetting_ = sweeps_to_forget(trace.colwise() - trace.rowwise().mean());
  const Index for_size = std::min(kLeastLevelWork / state_.z.size(), kMostSweepsWhenSmall);
  forgetting_.sweeps = effort * std::max(forgetting_.sweeps, for_size);
}

void OutcomeLevelChain::sweep() {
  hamiltonian_.run();
  state_.move_locally();
}

void OutcomeLevelChain::condition_on(const Vector& shared, const Vector& hyperparameters) {
  const bool is_factored = hyperparameters.size() == 0 && state_.passes > 0;
  if (!is_factored && !std::isfinite(state_.factor->update(hyperparameters)))
    throw NumericalFailure();
  likelihood_.hold(shared.head(likelihood_.sites().coefficient_count));
  state_.evaluate(state_.z, state_.current);
  if (!std::isfinite(state_.current.remainder)) throw NumericalFailure();
}

const OutcomeLikelihood& OutcomeLevelChain::draw(const Vector& shared,
                                                 const Vector& hyperparameters) {
  condition_on(shared, hyperparameters);
  for (Index k = 0; k < forgetting_.sweeps; ++k) sweep();
  likelihood_.place(state_.current.shared);
  return likelihood_;
}

}  // namespace smallarea
