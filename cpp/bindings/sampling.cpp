// Binds the approximations, and the one sampler that runs them all.
#include "bindings.hpp"
#include "smallarea/approx/area.hpp"
#include "smallarea/approx/blocks.hpp"
#include "smallarea/approx/multivariate.hpp"
#include "smallarea/approx/shrinkage.hpp"
#include "smallarea/mcmc/sampler.hpp"

namespace smallarea::bindings {
namespace {

py::tuple run_chains(Sampler& sampler, Index chains, Index draws, Index sweeps_per_draw,
                     Index threads, std::uint64_t seed, Control& control) {
  py::list parts;
  std::vector<double*> parts_data;
  for (const Index size : sampler.output_sizes()) {
    py::array_t<double> part({chains, draws, size});
    parts_data.push_back(part.mutable_data());
    parts.append(part);
  }
  py::array_t<double> latent({chains, draws, sampler.draw_size()});
  double* latent_data = latent.mutable_data();
  SampleReport report;
  {
    const py::gil_scoped_release unlocked;
    report = sampler.run({chains, draws, sweeps_per_draw, threads, seed}, parts_data, latent_data,
                         control);
  }
  py::list statistics;
  for (const ChainStatistics& chain : report.chains) {
    statistics.append(py::dict("sweeps_per_draw"_a = sweeps_per_draw,
                               "hamiltonian_steps"_a = chain.hamiltonian_steps,
                               "hard_sites"_a = chain.hard_observations, "passes"_a = chain.passes,
                               "hyperparameter_acceptance"_a = chain.hyperparameter_acceptance,
                               "hamiltonian_acceptance"_a = chain.hamiltonian_acceptance));
  }
  return py::make_tuple(parts, latent, statistics, report.screenings);
}

template <class Type, class... Arguments>
std::shared_ptr<Approximation> approximate(const Arguments&... arguments) {
  return std::make_shared<Type>(arguments...);
}

std::shared_ptr<Approximation> approximate_area_model(const LatentModel& model,
                                                      const Control& control) {
  return approximate_shrunk(model, control, [&](const LatentModel& each) {
    return approximate<AreaApproximation>(each, control);
  });
}

std::shared_ptr<Approximation> approximate_joint_model(const JointModel& model, const Vector& start,
                                                       const Control& control) {
  return approximate_shrunk(model, control, [&](const JointModel& each) {
    return approximate<JointApproximation>(each, start, control);
  });
}

Vector typical_draw(const Approximation& approximation) {
  Vector draw(approximation.draw_size());
  approximation.write(approximation.typical.shared, approximation.typical.hyperparameters,
                      draw.data());
  return draw;
}

std::vector<std::string> parameter_names(const Approximation& approximation) {
  std::vector<std::string> names;
  names.reserve(approximation.parameters.size());
  for (const Parameter& parameter : approximation.parameters) names.push_back(parameter.name);
  return names;
}

std::shared_ptr<JointLikelihood> joint_likelihood(const Approximation& approximation) {
  const auto* found = dynamic_cast<const MultivariateApproximation*>(&approximation);
  if (found == nullptr) throw std::invalid_argument("the approximation must be multivariate");
  return std::make_shared<OutcomeLikelihood>(found->likelihood().fresh_copy());
}

}  // namespace

void bind_sampling(py::module_& module) {
  py::register_exception<NumericalFailure>(module, "NumericalFailure");
  py::class_<Control>(module, "Control")
      .def(py::init())
      .def("cancel", &Control::cancel)
      .def("stop_if_cancelled", &Control::stop_if_cancelled)
      .def_property_readonly("completed", &Control::completed);
  py::class_<Screening>(module, "Screening")
      .def_readonly("mean", &Screening::mean)
      .def_readonly("largest", &Screening::largest)
      .def_readonly("ess", &Screening::ess);

  py::classh<Approximation>(module, "Approximation")
      .def_property_readonly("typical", typical_draw)
      .def_property_readonly("parameter_names", parameter_names)
      .def("joint_likelihood", joint_likelihood);
  module.def("approximate_by_area", approximate_area_model, "model"_a, "control"_a, Unlocked());
  module.def("approximate_jointly", approximate_joint_model, "model"_a, "start"_a, "control"_a,
             Unlocked());
  module.def("approximate_multivariate",
             approximate<MultivariateApproximation, OutcomeModel, OutcomeLevel, Control>, "model"_a,
             "level"_a, "control"_a, Unlocked());

  py::class_<Pilot>(module, "Pilot")
      .def_readonly("model", &Pilot::model)
      .def_property_readonly("latent", [](const Pilot& pilot) {
        Vector draw(pilot.shared.size() + pilot.hyperparameters.size());
        write_draw(pilot.shared, pilot.model.parameters(), pilot.hyperparameters, draw.data());
        return draw;
      });
  module.def("fit_pilot", fit_pilot, "blocks"_a, "level"_a, "control"_a, Unlocked());

  const py::classh<Output> base(module, "Output");
  py::class_<Sampler>(module, "Sampler")
      .def(py::init([](const std::shared_ptr<const Approximation>& approximation,
                       const std::shared_ptr<Output>& output, const Control& control) {
             const py::gil_scoped_release unlocked;
             return std::make_unique<Sampler>(approximation, output, control);
           }),
           "approximation"_a, "output"_a, "control"_a)
      .def("run", run_chains, "chains"_a, "draws"_a, "sweeps_per_draw"_a, "threads"_a, "seed"_a,
           "control"_a);
}

}  // namespace smallarea::bindings
