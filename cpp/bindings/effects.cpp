#include "bindings.hpp"
#include "smallarea/effects/bym2.hpp"
#include "smallarea/effects/iid.hpp"
#include "smallarea/effects/sar.hpp"
#include "smallarea/effects/standard.hpp"
#include "smallarea/effects/temporal.hpp"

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

  py::classh<Effect>(module, "Effect")
      .def(
          "conditionals",
          [](const Effect& effect, const Eigen::Ref<const Matrix>& values, const Matrix& parameters,
             Index count) {
            auto [mean, variance] = conditionals(effect, values, parameters, count);
            return std::pair(std::move(mean), std::move(variance));
          },
          "values"_a, "parameters"_a, "count"_a, Unlocked());
  py::classh<IidEffect, Effect>(module, "IidEffect")
      .def(py::init<Index, const ScalePrior&>(), "levels"_a, "prior"_a);
  py::classh<StandardEffect, Effect>(module, "StandardEffect").def(py::init<Index>(), "levels"_a);
  using Terms = const std::vector<SparseMatrix>&;
  py::classh<SarEffect, Effect>(module, "SarEffect")
      .def(py::init<Terms, Terms, const ScalePrior&>(), "terms"_a, "similar"_a, "prior"_a);
  py::classh<Bym2Effect, Effect>(module, "Bym2Effect")
      .def(py::init<Terms, Index, bool, const ScalePrior&>(), "terms"_a, "levels"_a, "has_share"_a,
           "prior"_a);
  module.def("inverse_diagonal", inverse_diagonal, "matrix"_a, Unlocked());

  using Process = TemporalEffect::Process;
  py::enum_<Process>(module, "Process")
      .value("random_walk", Process::random_walk)
      .value("autoregression", Process::autoregression)
      .value("positive_autoregression", Process::positive_autoregression);
  py::classh<TemporalEffect, Effect>(module, "TemporalEffect")
      .def(py::init<Process, const Vector&, const ScalePrior&>(), "process"_a, "gap"_a, "prior"_a);
}

}  // namespace smallarea::bindings
