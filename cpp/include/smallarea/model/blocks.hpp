// Building blocks, gathered into the groups whose totals are observed at one level.
#pragma once

#include "smallarea/math/segments.hpp"
#include "smallarea/model/area_model.hpp"

namespace smallarea {

// Block b has the total `size[b] * exp(a_b' x + s e_b)`, with e_b standard normal.
struct Blocks {
  LatentModel model;  // with a row of the design per block, and no likelihood
  Vector size;
};

// A level divides the blocks into areas. An area's group is the part that has a direct estimate.
struct Level {
  Index areas;
  Indices area;   // each block's
  Indices group;  // each block's, or -1
  // Its predictors are the logs of the groups' rates: their totals over their sizes.
  std::shared_ptr<const Likelihood> likelihood;
  Vector direct_rate;
};

// Here "rows" are the blocks of the groups, group after group.
struct BlockGroups {
  BlockGroups(const Blocks& blocks, const Level& level);

  std::shared_ptr<const Likelihood> likelihood;
  Vector direct_rate;
  Segments segments;
  Indices block;     // each row's
  Vector size;       // each group's
  Vector log_share;  // each row's, in its group's size
  // The columns that vary within no group need only a row per group. Both are as wide as x.
  SparseMatrix varying_matrix;
  SparseMatrix common_matrix;
  DesignMatrix varying;
  DesignMatrix common;
};

}  // namespace smallarea
