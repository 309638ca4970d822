#include "bindings.hpp"

PYBIND11_MODULE(_core, module) {
  using namespace smallarea::bindings;
  module.doc() = "The compiled core of smallarea. Private: it changes without notice.";
  bind_math(module);

  bind_model(module);
  bind_sampling(module);
  bind_predict(module);
  bind_incomes(module);
  bind_lognormal(module);
  bind_benchmark(module);
}
