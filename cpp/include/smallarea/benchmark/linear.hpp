// Benchmarks to any linear constraints A theta = t, overlapping or redundant, with bounds.
//
// With one multiplier per constraint and u = B' multipliers, each unit is clip(estimate + u), or
// for raking clip(estimate * exp(u)). B is A with each column divided by its unit's loss weight.
// Newton's method on the convex dual factors one constraints-by-constraints matrix per step.
#pragma once

#include "smallarea/benchmark/rows.hpp"

namespace smallarea {

struct LinearConstraints {
  SparseMatrix matrix;      // A
  SparseMatrix directions;  // B; it may also move units that A ignores
  Vector targets;
  Vector lower;
  Vector upper;
  bool raking;  // negative estimates then count as zero
};

// Adjusts each row in place. If the constraints cannot all hold, they are left unmet.
void benchmark_linear(const LinearConstraints& constraints, Rows rows, Index threads);

}  // namespace smallarea
