#include "bindings.hpp"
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

}  // namespace smallarea::bindings
