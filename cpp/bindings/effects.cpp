#include "bindings.hpp"
#include "smallarea/effects/effect.hpp"
#include "smallarea/math/sparse_factor.hpp"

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
      .def("sd", py::vectorize(&ScalePrior::value), "h"_a)
      .def("log_density", py::vectorize(&ScalePrior::log_density), "h"_a);

  py::class_<UniformPrior>(module, "UniformPrior").def(py::init<double>(), "lower"_a);
  py::class_<Parameter>(module, "Parameter")
      .def(py::init<std::string, ScalePrior>(), "name"_a, "prior"_a)
      .def(py::init<std::string, UniformPrior>(), "name"_a, "prior"_a)
      .def_readonly("name", &Parameter::name);

  py::classh<Effect>(module, "Effect")
      .def(
          "conditionals",
          [](const Effect& effect, const Eigen::Ref<const Matrix>& values, const Matrix& parameters,
             Index count) {
            auto [mean, variance] = conditionals(effect, values, parameters, count);
            return std::pair(std::move(mean), std::move(variance));
          },
          "values"_a, "parameters"_a, "count"_a, Unlocked());
  module.def(
      "effect",
      [](const std::string& kind, Index size, const Parameters& parameters,
         const std::vector<SparseMatrix>& matrices, const std::vector<Vector>& vectors) {
        return make_effect(kind, {size, parameters, matrices, vectors});
      },
      "kind"_a, "size"_a, "parameters"_a, "matrices"_a = py::tuple(), "vectors"_a = py::tuple());
  module.def("inverse_diagonal", inverse_diagonal, "matrix"_a, Unlocked());
}

}  // namespace smallarea::bindings
