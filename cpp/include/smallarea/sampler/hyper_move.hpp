// Metropolis updates of the hyperparameters with z held fixed.
#pragma once

#include <functional>
#include <utility>

#include "smallarea/sampler/hyper_proposal.hpp"
#include "smallarea/sampler/position.hpp"
#include "smallarea/sampler/tuning.hpp"

namespace smallarea {

// Below this rate, jumps need help.
inline constexpr double kPoorAcceptance = 0.4;

class HyperMove {
 public:
  HyperMove(Position& state, HyperProposal proposal);

  // With twice the approximation's spread, so that R-hat has something to detect.
  Vector dispersed_start();

  // Proposes from the whole approximate posterior.
  void jump();
  // The same, but `decide(h, log_proposal_ratio)` stands in for `try_hyperparameters`.
  void jump(const std::function<double(const Vector&, double)>& decide);
  // A random-walk step, which cannot stick however poor that approximation is.
  void walk();

  // While jumps are seldom accepted, fits their proposal to the `draws`, and gets more from `run`.
  void refit_while_poor(Matrix draws, const std::function<Matrix()>& run);
  void make_antithetic() { is_antithetic_ = true; }
  void stop_adapting() { walk_step_.freeze(); }
  // The acceptance rate of jumps since it was last taken.
  [[nodiscard]] double acceptance() const { return acceptance_.value(); }
  double take_acceptance() { return std::exchange(acceptance_, {}).value(); }

 private:
  Position& state_;
  HyperProposal proposal_;
  Vector h_;
  Vector scratch_;
  StepSize walk_step_;
  Average acceptance_;
  bool is_antithetic_ = false;
};

}  // namespace smallarea
