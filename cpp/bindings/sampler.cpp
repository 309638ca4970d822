#include "bindings.hpp"
#include "smallarea/sampler/sample.hpp"

namespace smallarea::bindings {

py::list described(const std::vector<ChainStatistics>& chains, Index sweeps_per_draw) {
  py::list statistics;
  for (const ChainStatistics& chain : chains) {
    statistics.append(py::dict("sweeps_per_draw"_a = sweeps_per_draw,
                               "hamiltonian_steps"_a = chain.hamiltonian_steps,
                               "hard_sites"_a = chain.hard_sites, "passes"_a = chain.passes,
                               "hyperparameter_acceptance"_a = chain.hyperparameter_acceptance,
                               "hamiltonian_acceptance"_a = chain.hamiltonian_acceptance));
  }
  return statistics;
}

void bind_sampler(py::module_& module) {
  py::register_exception<NumericalFailure>(module, "NumericalFailure");
  py::class_<Control>(module, "Control")
      .def(py::init())
      .def("cancel", &Control::cancel)
      .def_property_readonly("completed", &Control::completed);
  py::class_<Screening>(module, "Screening")
      .def_readonly("mean", &Screening::mean)
      .def_readonly("largest", &Screening::largest)
      .def_readonly("ess", &Screening::ess);
  py::class_<Prior>(module, "Prior")
      .def(py::init<Vector, SparseMatrix, std::vector<std::shared_ptr<const Effect>>>(),
           "coefficient_mean"_a, "coefficient_precision"_a, "effects"_a);
  py::class_<LatentModel>(module, "LatentModel")
      .def(py::init<Prior, std::shared_ptr<const Likelihood>, SparseMatrix,
                    std::optional<ScalePrior>>(),
           "prior"_a, "likelihood"_a, "design"_a, "site_prior"_a);
  const py::classh<Output> base(module, "Output");
  py::class_<Sampler>(module, "Sampler")
      .def(py::init([](const LatentModel& model, const std::shared_ptr<Output>& output,
                       const Control& control) {
             const py::gil_scoped_release unlocked;
             return std::make_unique<Sampler>(model, output, control);
           }),
           "model"_a, "output"_a, "control"_a)
      .def("run", run_with_output<Sampler>, "chains"_a, "draws"_a, "sweeps_per_draw"_a, "threads"_a,
           "seed"_a, "control"_a);
}

}  // namespace smallarea::bindings
