// Theorem 3 of Ghosh and Steorts: two stages, for a vector of outcomes with matrix weights.
#pragma once

#include "smallarea/benchmark/rows.hpp"

namespace smallarea {

// Each RowMatrix stacks one square block per unit, or per group.
struct CoupledProblem {
  Indices group;
  RowMatrix unit_weight;     // W
  RowMatrix unit_direction;  // Lambda^-1 W'
  RowMatrix group_weight;    // Gamma
  RowMatrix group_loss;      // Psi
};

// `estimates` has a row per unit. A target out of reach of singular weights is left unmet.
RowMatrix benchmark_coupled(const CoupledProblem& problem, const Vector& target,
                            RowMatrix estimates);

}  // namespace smallarea
