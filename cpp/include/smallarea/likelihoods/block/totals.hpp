// The totals of a level's units in one draw: its sites, and fresh effects for its other blocks.
#pragma once

#include "smallarea/likelihoods/block/interior.hpp"

namespace smallarea {

struct UnitLayout {
  UnitLayout(const Blocks& blocks, const Level& level);

  Index units;
  Indices site_unit;
  Indices unsampled;  // the blocks outside every site
  Indices unsampled_unit;
  Vector unsampled_log_size;
  DesignMatrix unsampled_design;

  // `log_unsampled` receives the log totals of the unsampled blocks.
  void draw_totals(const BlockInterior& interior, const Vector& shared, double site_sd,
                   Random& random, Vector& log_unsampled, double* out) const;
};

}  // namespace smallarea
