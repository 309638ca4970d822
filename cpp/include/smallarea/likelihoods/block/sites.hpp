// Building blocks, gathered into the sites whose totals are observed at one level.
#pragma once

#include <memory>

#include "smallarea/math/design.hpp"
#include "smallarea/math/segments.hpp"
#include "smallarea/sampler/latent_model.hpp"

namespace smallarea {

// Block b has the total `size[b] * exp(a_b' x + s e_b)`, with e_b standard normal.
struct Blocks {
  LatentModel model;  // with a row of the design per block, and no likelihood
  Vector size;
};

// A site is the part of a level's unit that has a direct estimate.
struct Level {
  Index units;
  Indices unit;  // of each block
  Indices site;  // of each block, or -1
  // A function of the log of each site's rate: its total over its size.
  std::shared_ptr<const Likelihood> likelihood;
  Vector direct_rate;
};

// Here "rows" are the blocks of the sites, site after site.
struct BlockSites {
  BlockSites(const Blocks& blocks, const Level& level);

  std::shared_ptr<const Likelihood> likelihood;
  Vector direct_rate;
  Segments segments;
  Indices block;     // of each row
  Vector size;       // of each site
  Vector log_share;  // of each row in its site's size
  // The columns that vary within no site need only a row per site. Both are as wide as x.
  SparseMatrix varying_matrix;
  SparseMatrix common_matrix;
  DesignMatrix varying;
  DesignMatrix common;
};

}  // namespace smallarea
