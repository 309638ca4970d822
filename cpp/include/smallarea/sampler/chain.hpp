// One Markov chain: its moves, their schedule, and the warm-up that tunes both.
#pragma once

#include "smallarea/sampler/hamiltonian_move.hpp"
#include "smallarea/sampler/hyper_move.hpp"
#include "smallarea/sampler/site_move.hpp"

namespace smallarea {

struct ChainStatistics {
  Index sweeps_per_draw;
  Index hamiltonian_steps;
  Index hard_sites;
  Index passes;  // over the data, warm-up included
  double hyperparameter_acceptance;
  double hamiltonian_acceptance;
};

class Chain {
 public:
  Chain(const Approximation& approximation, const Random& random, const Control& control);

  void warm_up();
  // Moves on to the next draw that is kept.
  void advance();

  [[nodiscard]] State& state() { return state_; }
  [[nodiscard]] ChainStatistics statistics();

 private:
  void start();
  void sweep();
  void mix();
  // Runs a stretch of warm-up, and retunes from it. Returns whether the tuning stood.
  bool tune_window();

  State state_;
  HyperMove hyper_;
  HamiltonianMove hamiltonian_;
  SiteMove site_;
  Index sweeps_ = 0;
  Index sweeps_per_draw_ = 1;
  Index refits_ = 0;
  bool always_walk_ = true;
};

}  // namespace smallarea
