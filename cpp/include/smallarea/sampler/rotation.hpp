// The Gaussian model of sites with correlated errors.
#pragma once

#include <memory>

#include "smallarea/sampler/propagation.hpp"

namespace smallarea {

struct RotatedModel {
  std::unique_ptr<GaussianModel> gaussian;
  bool is_exact;
};

// `alone` is the fit that ignores the correlation. Cost: one eigendecomposition per block.
RotatedModel rotate_to_independence(const LatentModel& model, const Propagation& alone,
                                    const Control& control);

}  // namespace smallarea
