// What a run of chains is asked for, and what each chain says of itself afterwards.
#pragma once

#include <cstdint>

#include "smallarea/math/types.hpp"

namespace smallarea {

struct SampleSettings {
  Index chains;
  Index draws;
  Index sweeps_per_draw;
  Index threads;
  std::uint64_t seed;

  void validate() const {
    require(chains > 0 && draws > 0 && sweeps_per_draw > 0,
            "chains, draws and sweeps_per_draw must be positive");
  }
};

struct ChainStatistics {
  Index hamiltonian_steps;
  Index hard_sites;
  Index passes;  // over the data, warm-up included
  double hyperparameter_acceptance;
  double hamiltonian_acceptance;
};

}  // namespace smallarea
