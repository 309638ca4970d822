#include "smallarea/sampler/joint/sample.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "smallarea/sampler/failure.hpp"
#include "smallarea/sampler/hamiltonian_move.hpp"
#include "smallarea/sampler/hyper_move.hpp"
#include "smallarea/sampler/joint/state.hpp"

namespace smallarea {
namespace {

constexpr Index kJointBurnIn = 15;
constexpr Index kJointWarmUp = 60;
constexpr Index kRefitLength = 200;
constexpr Index kWalkPeriod = 25;

class JointChain {
 public:
  JointChain(const JointGaussian& gaussian, const HyperProposal& proposal, Index sweeps_per_draw,
             const Random& random, const Control& control)
      : state_(gaussian, random, control),
        hyper_(state_, proposal),
        hamiltonian_(
            state_, state_.model.likelihood->is_far_from_normal() ? kLongRuns : HamiltonianStyle{}),
        sweeps_per_draw_(sweeps_per_draw) {
    if (!std::isfinite(state_.factor->update(hyper_.dispersed_start()))) {
      state_.factor->update(proposal.mode().centre);
    }
    state_.random.fill_normal(state_.z);
    if (state_.is_exact) return;
    state_.evaluate(state_.z, state_.current);
    if (!std::isfinite(state_.current.remainder)) throw NumericalFailure();
  }

  void warm_up() {
    run(kJointBurnIn);
    hyper_.take_acceptance();
    always_walk_ = sweeps_per_draw_ > 1;
    if (!always_walk_) {
      hyper_.make_antithetic();
      hamiltonian_.make_antithetic();
    }
    run(kJointWarmUp);
    if (hyper_.take_acceptance() < kPoorAcceptance) {
      always_walk_ = true;
      hyper_.refit_while_poor(run(kRefitLength), [&] { return run(kRefitLength); });
    }
    if (state_.local_move) state_.local_move->stop_adapting();
    hyper_.stop_adapting();
    hamiltonian_.stop_adapting();
    hamiltonian_.rule_out_poor_single_steps();
    hamiltonian_.take_acceptance();
  }

  JointState& advance() {
    run(1);
    if (state_.is_exact) {
      state_.random.refresh_normal(state_.z.data(), state_.z.size(), kAntithetic);
      state_.factor->colour(state_.z, state_.current.shared);
    }
    return state_;
  }

  ChainStatistics statistics() {
    return {.hamiltonian_steps = state_.is_exact ? 0 : hamiltonian_.steps(),
            .hard_sites = 0,
            .passes = state_.passes,
            .hyperparameter_acceptance = hyper_.take_acceptance(),
            .hamiltonian_acceptance = hamiltonian_.take_acceptance()};
  }

 private:
  // Returns the hyperparameters of each draw.
  Matrix run(Index draws) {
    Matrix hyperparameters(state_.hyperparameters().size(), draws);
    for (auto draw : hyperparameters.colwise()) {
      for (Index k = 0; k < sweeps_per_draw_; ++k) {
        if (draw.size() > 0) {
          hyper_.jump();
          if (always_walk_ || ++sweeps_ % kWalkPeriod == 0) hyper_.walk();
        }
        if (!state_.is_exact) hamiltonian_.run();
        state_.walk_uncertain_sds();
        state_.move_locally();
      }
      draw = state_.hyperparameters();
    }
    return hyperparameters;
  }

  JointState state_;
  HyperMove hyper_;
  HamiltonianMove hamiltonian_;
  Index sweeps_per_draw_;
  Index sweeps_ = 0;
  bool always_walk_ = true;
};

// It first lets the approximation follow h.
HyperProposal proposal_of(JointFit& fit, const Control& control) {
  JointFactor factor(*fit.gaussian);
  const LogDensity marginal = marginal_of(factor, control);
  const bool is_exact = fit.gaussian->model().likelihood->is_gaussian();
  if (!is_exact) {
    marginal(fit.mode.centre);
    fit.gaussian->follow_leaf_variances(factor);
    fit.mode = climb_to_mode(marginal, fit.mode.centre);
  }
  return HyperProposal::for_marginal(marginal, fit.mode, is_exact,
                                     fit.gaussian->model().has_correlation());
}

}  // namespace

JointSampler::JointSampler(JointModel model, const Vector& start, const Control& control)
    : model_(std::move(model)),
      fit_(fit_jointly(model_, start, control)),
      proposal_(proposal_of(fit_, control)) {}

JointSampler::JointSampler(const std::function<JointFit(JointModel&)>& fit, const Control& control)
    : fit_(fit(model_)), proposal_(proposal_of(fit_, control)) {}

std::vector<ChainStatistics> JointSampler::run(const SampleSettings& settings, double* latent,
                                               Control& control) const {
  const auto write = [&](Index row, JointState& state) {
    double* out = std::ranges::copy(state.current.shared, latent + row * latent_size()).out;
    model_.report_hyperparameters(state.hyperparameters(), out);
  };
  return run(settings, [&](Index /*chain*/) { return Writer(write); }, control);
}

std::vector<ChainStatistics> JointSampler::run(const SampleSettings& settings,
                                               const std::function<Writer(Index)>& writer_for,
                                               Control& control) const {
  settings.validate();
  control.restart();
  std::vector<ChainStatistics> statistics(settings.chains);
  parallel_for(settings.chains, settings.threads, [&](Index number) {
    const Writer write = writer_for(number);
    JointChain chain(*fit_.gaussian, proposal_, settings.sweeps_per_draw,
                     Random(settings.seed, number), control);
    chain.warm_up();
    for (Index row = number * settings.draws; row < (number + 1) * settings.draws; ++row) {
      write(row, chain.advance());
      control.advance();
    }
    statistics[number] = chain.statistics();
  });
  return statistics;
}

}  // namespace smallarea
