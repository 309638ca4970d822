// Draws one level's rates given its own aggregated data, the coefficients and the hyperparameters.
//
// As for one outcome, the chain keeps its whitened state when those values change, and then makes
// as many sweeps as the warm-up found that it needs to forget where it was.
#pragma once

#include "smallarea/likelihoods/outcomes/fit.hpp"
#include "smallarea/likelihoods/outcomes/likelihood.hpp"
#include "smallarea/sampler/forgetting.hpp"
#include "smallarea/sampler/hamiltonian_move.hpp"
#include "smallarea/sampler/joint/state.hpp"

namespace smallarea {

class OutcomeLevelChain {
 public:
  // It warms up at the `typical` values. The sweeps that it finds are multiplied by `effort`.
  OutcomeLevelChain(const JointGaussian& gaussian, const GivenValues& typical, Index effort,
                    const Random& random, const Control& control);

  // The result holds the rates.
  const OutcomeLikelihood& draw(const Vector& shared, const Vector& hyperparameters);
  [[nodiscard]] const Forgetting& forgetting() const { return forgetting_; }

 private:
  void sweep();
  void condition_on(const Vector& shared, const Vector& hyperparameters);

  JointState state_;
  OutcomeLikelihood& likelihood_;
  HamiltonianMove hamiltonian_;
  Forgetting forgetting_;
};

}  // namespace smallarea
