// An over-relaxed update of the sites' own sd, with z held fixed.
//
// Where the remainder tells much about that sd, its conditional is narrower than its posterior and
// off centre, so that even exact conditional draws would mix slowly. Two passes at fixed points
// locate the conditional, and the proposal lands on the far side of its centre.
#pragma once

#include <memory>

#include "smallarea/sampler/state.hpp"
#include "smallarea/sampler/tuning.hpp"

namespace smallarea {

class ReflectionMove {
 public:
  explicit ReflectionMove(State& state);

  void run();
  void stop_adapting() { adapting_ = false; }
  // The acceptance rate since the last call.
  double take_acceptance() { return std::exchange(acceptance_, {}).value(); }

 private:
  // Up to a constant, with the first hyperparameter at `position`.
  double log_density(double position);
  void adapt(double below, double above);

  State& state_;
  std::unique_ptr<Factor> factor_;
  Evaluation evaluation_;
  Vector h_;
  double anchor_;
  double precision_;  // of the conditional
  double least_precision_;
  bool adapting_ = true;
  double updates_ = 0;
  Average acceptance_;
};

}  // namespace smallarea
