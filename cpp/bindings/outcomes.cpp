#include "bindings.hpp"
#include "smallarea/likelihoods/outcomes/hierarchy.hpp"

namespace smallarea::bindings {

void bind_outcomes(py::module_& module) {
  py::enum_<Response>(module, "Response")
      .value("predictor", Response::predictor)
      .value("exponential", Response::exponential)
      .value("shares", Response::shares);
  py::class_<OutcomeCovariance>(module, "OutcomeCovariance")
      .def(py::init<Index, std::vector<ScalePrior>>(), "outcomes"_a, "priors"_a);
  py::class_<OutcomeModel>(module, "OutcomeModel")
      .def(py::init<Prior, std::vector<SparseMatrix>, OutcomeCovariance, Response>(), "prior"_a,
           "designs"_a, "covariance"_a, "response"_a);
  py::class_<OutcomeLevel>(module, "OutcomeLevel")
      .def(py::init<Partition, Matrix, std::shared_ptr<const Likelihood>, Indices, Indices>(),
           "units"_a, "size"_a, "likelihood"_a, "observed_unit"_a, "observed_rate"_a);

  py::classh<OutcomeOutput, AnyOutput>(module, "OutcomeOutput").def(py::init());
  py::class_<ReportedOutcome>(module, "ReportedOutcome")
      .def(py::init<Index, Vector, Indices, Vector>(), "rate"_a, "size"_a, "blocks"_a, "known"_a);
  py::classh<OutcomeHierarchy, OutcomeOutput>(module, "OutcomeHierarchy")
      .def(py::init<std::vector<OutcomeLevel>, const Partition&, std::vector<ReportedOutcome>,
                    const std::optional<Partition>&, std::vector<Partition>, Index>(),
           "coarser"_a, "groups"_a, "outcomes"_a, "known_units"_a, "domains"_a, "threads"_a)
      .def("records", &OutcomeHierarchy::records, py::return_value_policy::copy);
}

}  // namespace smallarea::bindings
