// Rank-based convergence figures (Vehtari, Gelman, Simpson, Carpenter and Buerkner, 2021).
#pragma once

#include "smallarea/summary/draws.hpp"

namespace smallarea {

// Rows: R-hat, bulk ESS, tail ESS, and the Monte Carlo standard error of the mean.
// All are NaN with fewer than four draws per chain.
Matrix convergence(const DrawsView& view, Index threads);

}  // namespace smallarea
