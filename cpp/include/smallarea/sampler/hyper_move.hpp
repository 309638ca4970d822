// Metropolis updates of the hyperparameters with z held fixed.
#pragma once

#include <utility>

#include "smallarea/sampler/state.hpp"
#include "smallarea/sampler/tuning.hpp"

namespace smallarea {

class HyperMove {
 public:
  explicit HyperMove(State& state);

  // Proposes from the whole approximate posterior.
  void jump();
  // A random-walk step, which cannot stick however poor that approximation is.
  void walk();

  void refit(const Matrix& draws) { proposal_ = HyperProposal::fitted_to(draws); }
  void stop_adapting() { walk_step_.freeze(); }
  // The acceptance rate of jumps since the last call.
  double take_acceptance() { return std::exchange(acceptance_, {}).value(); }

 private:
  // Returns the chance that `h_` had.
  double try_move(double log_proposal_ratio);

  State& state_;
  HyperProposal proposal_;
  std::unique_ptr<Factor> factor_;
  Evaluation evaluation_;
  Vector h_;
  Vector scratch_;
  StepSize walk_step_;
  Average acceptance_;
};

}  // namespace smallarea
