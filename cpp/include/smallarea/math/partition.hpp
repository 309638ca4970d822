// A division of blocks into areas, and how such divisions nest.
#pragma once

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

// Whether each area of `fine` lies in one area of `coarse`.
bool lies_within(const Partition& fine, const Partition& coarse);

// The smallest areas that are made of whole areas of both divisions.
Partition common_areas(const Partition& first, const Partition& second);

}  // namespace smallarea
