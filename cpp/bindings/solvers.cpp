// Binds the solvers that need no sampling.
#include "bindings.hpp"
#include "smallarea/benchmark/coupled.hpp"
#include "smallarea/benchmark/grouped.hpp"
#include "smallarea/benchmark/linear.hpp"
#include "smallarea/lognormal/residuals.hpp"

namespace smallarea::bindings {

void bind_lognormal(py::module_& module) {
  py::class_<LogNormalMoments>(module, "LogNormalMoments")
      .def(py::init<const Vector&, double, const std::vector<Partition>&, const Vector&>(),
           "log_median"_a, "own_variance"_a, "effects"_a, "effect_variance"_a)
      .def_readonly("mean", &LogNormalMoments::mean)
      .def_readonly("own", &LogNormalMoments::own)
      .def_readonly("loadings", &LogNormalMoments::loadings);
  py::class_<DirectTotals>(module, "DirectTotals")
      .def(py::init<Indices, Vector, Vector, std::vector<Matrix>>(), "site"_a, "value"_a,
           "variance"_a, "correlations"_a);
  py::class_<Residuals>(module, "Residuals")
      .def_readonly("one_step", &Residuals::one_step)
      .def_readonly("two_step", &Residuals::two_step)
      .def_readonly("standardised", &Residuals::standardised)
      .def_readonly("effect", &Residuals::effect);
  py::class_<MarginalModel>(module, "MarginalModel")
      .def(py::init<LogNormalMoments, const DirectTotals&>(), "blocks"_a, "direct"_a)
      .def_property_readonly("block_means", &MarginalModel::block_means)
      .def_property_readonly("mean", &MarginalModel::mean)
      .def("model_variance", &MarginalModel::model_variance)
      .def("block_covariance_times", &MarginalModel::block_covariance_times, "values"_a)
      .def("quasi_likelihood", &MarginalModel::quasi_likelihood, Unlocked())
      .def("residuals", residuals, "fixed"_a, "order"_a, Unlocked());
}

void bind_benchmark(py::module_& module) {
  py::class_<Units>(module, "Units")
      .def(py::init<Indices, Vector, Vector, Vector, Vector>(), "group"_a, "weight"_a,
           "direction"_a, "lower"_a, "upper"_a);
  py::class_<Groups>(module, "Groups")
      .def(py::init<Indices, Vector, Vector>(), "parent"_a, "weight"_a, "loss"_a);
  py::class_<LinearConstraints>(module, "LinearConstraints")
      .def(py::init<SparseMatrix, SparseMatrix, Vector, Vector, Vector, bool>(), "matrix"_a,
           "directions"_a, "targets"_a, "lower"_a, "upper"_a, "raking"_a);
  py::class_<CoupledProblem>(module, "CoupledProblem")
      .def(py::init<Indices, RowMatrix, RowMatrix, RowMatrix, RowMatrix>(), "group"_a,
           "unit_weight"_a, "unit_direction"_a, "group_weight"_a, "group_loss"_a);

  const py::call_guard<py::gil_scoped_release> unlocked;
  module.def("benchmark_groups", benchmark_groups, "units"_a, "targets"_a, "proportional"_a,
             "rows"_a, "threads"_a, unlocked);
  module.def("benchmark_two_stage", benchmark_two_stage, "units"_a, "groups"_a, "targets"_a,
             "estimates"_a, unlocked);
  module.def("match_spread", match_spread, "group"_a, "weight"_a, "spread"_a, "estimates"_a,
             unlocked);
  module.def("benchmark_linear", benchmark_linear, "constraints"_a, "rows"_a, "threads"_a,
             unlocked);
  module.def("benchmark_coupled", benchmark_coupled, "problem"_a, "target"_a, "estimates"_a,
             unlocked);
}

}  // namespace smallarea::bindings
