// The marginal means and covariances of blocks with log-normal effects.
//
// With C the covariance of the summed effects, Cov(b, c) = a_b a_c (exp(C_bc) - 1). For independent
// effects with variances v_k, that bracket is the sum, over every set of effects that the two
// blocks share, of the product of their (exp(v_k) - 1). So it is a diagonal plus sparse loadings.
#pragma once

#include <vector>

#include "smallarea/math/partition.hpp"

namespace smallarea {

struct LogNormalMoments {
  // `log_median` is the log of each block's total when its effects are zero.
  // Cost: a pass over the blocks for each of the 2^k sets of k effects.
  LogNormalMoments(const Vector& log_median, double own_variance,
                   const std::vector<Partition>& effects, const Vector& effect_variance);

  Vector mean;
  // The covariance is diag(own) + loadings loadings'.
  Vector own;
  SparseMatrix loadings;
};

}  // namespace smallarea
