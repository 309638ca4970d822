// A division of blocks into areas, and how such divisions nest.
#pragma once

#include <optional>
#include <vector>

#include "smallarea/math/types.hpp"

namespace smallarea {

struct Partition {
  Index areas;
  Indices area;  // each block's

  void validate(Index blocks) const;
  void sum(const double* values, double* out) const;
};

// The coarse area of each fine one. An area without blocks has a total of zero, so any will do.
Partition parents_of(const Partition& fine, const Partition& coarse);

// The parents of each of `levels`, which run from coarse to fine. Those of the first are the areas
// of `top`, or else empty.
std::vector<Partition> parents_of(const std::vector<Partition>& levels,
                                  const std::optional<Partition>& top);

}  // namespace smallarea
