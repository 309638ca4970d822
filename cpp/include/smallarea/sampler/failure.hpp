// What a sampler throws when the posterior overflows.
#pragma once

#include <stdexcept>

namespace smallarea {

struct NumericalFailure : std::runtime_error {
  NumericalFailure()
      : std::runtime_error("the posterior cannot be evaluated in double precision") {}
};

}  // namespace smallarea
