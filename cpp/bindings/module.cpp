#include "bindings.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace smallarea::bindings;
  module.doc() = "The compiled core of smallarea. Private: it changes without notice.";
  bind_math(module);
  bind_effects(module);
  bind_sampler(module);
  bind_likelihoods(module);
  bind_joint(module);
  bind_units(module);
  bind_summary(module);
  bind_blocks(module);
  bind_outcomes(module);
  bind_lognormal(module);
  bind_benchmark(module);
  bind_released(module);
}
