// One Markov chain: its moves, their schedule, and the warm-up that tunes them.
#pragma once

#include "smallarea/sampler/hamiltonian_move.hpp"
#include "smallarea/sampler/hyper_move.hpp"
#include "smallarea/sampler/reflection_move.hpp"
#include "smallarea/sampler/settings.hpp"
#include "smallarea/sampler/site_move.hpp"

namespace smallarea {

class Chain {
 public:
  // A sweep makes each move once.
  Chain(const Approximation& approximation, Index sweeps_per_draw, const Random& random,
        const Control& control);

  void warm_up();
  // Moves on to the next draw that is kept.
  void advance();

  [[nodiscard]] State& state() { return state_; }
  [[nodiscard]] ChainStatistics statistics();

 private:
  void start();
  void start_without_site_effects();
  void sweep();
  // The jump and one Hamiltonian step as a single proposal, which saves a pass over the data.
  void jump_with_step();
  // Runs that many draws' worth of sweeps, and returns the hyperparameters of each.
  Matrix run(Index draws);

  State state_;
  HyperMove hyper_;
  HamiltonianMove hamiltonian_;
  SiteMove site_;
  std::unique_ptr<ReflectionMove> reflection_;  // for sites with an interior
  bool has_site_effects_;
  Index sweeps_per_draw_;
  Index sweeps_ = 0;
  bool always_walk_ = true;
  bool always_jump_ = true;
  bool joins_moves_ = false;
};

}  // namespace smallarea
