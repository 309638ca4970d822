// Benchmarks in which every unit belongs to one group, in one stage or two (Ghosh and Steorts).
//
// Under a weighted squared loss, each unit becomes clip(estimate + m * direction), with one
// multiplier m per group; the direction is the unit's weight over its loss weight. A group's
// weighted sum is piecewise linear and monotone in m, so root searches solve the bounded problem
// exactly, in time linear in the units. Out of reach of its target, a group ends at its limit.
#pragma once

#include "smallarea/benchmark/rows.hpp"

namespace smallarea {

struct Units {
  Indices group;
  Vector weight;
  Vector direction;
  Vector lower;
  Vector upper;
};

// Adjusts each row in place, so that each group's weighted sum meets its target. With
// `proportional`, the directions are multiplied by the row's own values: by their positive parts
// if there are bounds.
void benchmark_groups(const Units& units, const Vector& targets, bool proportional, Rows rows,
                      Index threads);

struct Groups {
  Indices parent;  // the target that each group counts towards
  Vector weight;
  Vector loss;
};

// Theorem 1, with bounds: the loss also counts each group's change, and the targets are for the
// groups' weighted sums.
Vector benchmark_two_stage(const Units& units, const Groups& groups, const Vector& targets,
                           Vector estimates);

// Theorem 2: stretches each group about its weighted mean, to that weighted variance. The weights
// must sum to one in each group.
Vector match_spread(const Indices& group, const Vector& weight, const Vector& spread,
                    const Vector& estimates);

}  // namespace smallarea
