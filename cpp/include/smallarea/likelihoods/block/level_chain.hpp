// Draws one level's totals given its own aggregated data, the coefficients and the sds.
//
// Those conditioning values change at every draw. The chain keeps its whitened state, which is
// nearly standard normal whatever they are, and then makes as many sweeps, with as long a walk in
// each unit, as the warm-up found it needs to forget where it was.
#pragma once

#include "smallarea/likelihoods/block/effect_walk.hpp"
#include "smallarea/likelihoods/block/totals.hpp"
#include "smallarea/sampler/hamiltonian_move.hpp"
#include "smallarea/sampler/site_move.hpp"
#include "smallarea/sampler/state.hpp"

namespace smallarea {

class LevelChain {
 public:
  LevelChain(const Approximation& approximation, const UnitLayout& layout, const Random& random,
             const Control& control);

  // At typical conditioning values. The sweeps that it finds are multiplied by `effort`.
  void warm_up(const Vector& shared, const Vector& hyperparameters, Index effort);
  void draw(const Vector& shared, const Vector& hyperparameters, double* totals);

  [[nodiscard]] Index sweeps_per_draw() const { return sweeps_per_draw_; }
  // The units' mean autocorrelation after that many sweeps, as measured in the warm-up.
  [[nodiscard]] double memory() const { return memory_; }

 private:
  // Whether there is anything for Hamiltonian steps to move.
  [[nodiscard]] bool moves_shared() const {
    return state_.sites_are_correlated() || !state_.gaussian.model().effects.empty();
  }
  void condition_on(const Vector& shared, const Vector& hyperparameters);
  void sweep();
  void walk_effects();
  void write(double* totals);
  [[nodiscard]] BlockInterior& interior() const {
    return dynamic_cast<BlockInterior&>(*state_.interior);
  }
  // The log totals of the units that have a site, less their means: a column per sweep.
  Matrix trace();
  // Returns whether there were any.
  bool lengthen_slow_walks(const Matrix& trace);
  void choose_sweeps(const Matrix& trace);

  const UnitLayout& layout_;
  State state_;
  HamiltonianMove hamiltonian_;
  SiteMove site_;
  EffectWalk effect_walk_;
  Vector log_unsampled_;
  Index sweeps_per_draw_ = 1;
  double memory_ = 0;
};

}  // namespace smallarea
