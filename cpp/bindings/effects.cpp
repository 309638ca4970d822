#include "bindings.hpp"
#include "smallarea/effects/iid.hpp"
#include "smallarea/effects/standard.hpp"

namespace smallarea::bindings {

void bind_effects(py::module_& module) {
  using Family = ScalePrior::Family;
  py::enum_<Family>(module, "ScaleFamily")
      .value("flat", Family::flat)
      .value("half_normal", Family::half_normal)
      .value("half_cauchy", Family::half_cauchy)
      .value("inverse_gamma", Family::inverse_gamma);
  py::class_<ScalePrior>(module, "ScalePrior")
      .def(py::init<Family, double, double, double, bool>(), "family"_a, "shape"_a, "scale"_a,
           "upper"_a, "on_variance"_a)
      .def("sd", py::vectorize(&ScalePrior::sd), "h"_a)
      .def("log_density", py::vectorize(&ScalePrior::log_density), "h"_a);

  const py::classh<Effect> base(module, "Effect");
  py::classh<IidEffect, Effect>(module, "IidEffect")
      .def(py::init<Index, const ScalePrior&>(), "levels"_a, "prior"_a);
  py::classh<StandardEffect, Effect>(module, "StandardEffect").def(py::init<Index>(), "levels"_a);
}

}  // namespace smallarea::bindings
