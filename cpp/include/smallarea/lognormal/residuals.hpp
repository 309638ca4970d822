// Residuals of the marginal model that allow for its coefficients being estimated.
//
// `fixed` is the Jacobian of the mean in those coefficients. Every residual has unit variance under
// the model, and is NaN where nothing but its own observation informs some coefficient.
#pragma once

#include "smallarea/lognormal/marginal.hpp"

namespace smallarea {

struct Residuals {
  // Each observation predicted from those before it in `order`, and from those before the previous
  // one.
  Vector one_step;
  Vector two_step;
  // These use all the data: direct minus quasi-likelihood, and the estimate of the block effects.
  Vector standardised;
  Vector effect;
};

Residuals residuals(const MarginalModel& model, const SparseMatrix& fixed, const Indices& order);

}  // namespace smallarea
