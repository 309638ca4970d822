#include "smallarea/likelihoods/outcomes/sampler.hpp"

#include "bindings.hpp"

namespace smallarea::bindings {
namespace {

using Run = std::function<py::tuple(Index, Index, Index, Index, std::uint64_t, Control&)>;
struct AnySampler {
  Run run;
};
struct AnyApproximation {
  Parameters parameters;
  std::function<Vector()> typical;
  std::function<Run(const std::shared_ptr<AnyOutput>&, const Control&)> sampler;
  std::function<std::shared_ptr<JointLikelihood>()> likelihood = {};
};

struct NoOutput final : Output {
  [[nodiscard]] std::vector<Index> sizes() const override { return {}; }
  [[nodiscard]] Writer writer(const ChainContext& /*chain*/) override {
    return [](const Draw&, Random&, std::span<double* const>) {};
  }
};

struct JointRunner : JointSampler {
  using JointSampler::JointSampler;
  [[nodiscard]] static std::vector<Index> output_sizes() { return {}; }
  SampleReport run(const SampleSettings& settings, std::span<double* const> /*parts*/,
                   double* latent, Control& control) const {
    return {JointSampler::run(settings, latent, control), {}};
  }
};

template <class Runner>
Run run_of(const std::shared_ptr<Runner>& runner) {
  return [runner](auto&&... arguments) { return run_with_output(*runner, arguments...); };
}

Vector joined(const Vector& shared, const Parameters& parameters, const Vector& h) {
  Vector out(shared.size() + h.size());
  std::ranges::copy(values_at(parameters, h.data()), std::ranges::copy(shared, out.data()).out);
  return out;
}

AnyApproximation by_area(const LatentModel& model, const Control& /*control*/) {
  model.validate();
  return {model.parameters(),
          [=] {
            const Approximation found = approximate(model, Control());
            Factor factor(*found.gaussian);
            factor.update(found.proposal.mode().centre);
            return joined(factor.mean(), model.parameters(), factor.hyperparameters());
          },
          [=](const std::shared_ptr<AnyOutput>& output, const Control& control) {
            return run_of(std::make_shared<Sampler>(
                model,
                output ? std::dynamic_pointer_cast<Output>(output) : std::make_shared<NoOutput>(),
                control));
          }};
}

AnyApproximation jointly(const JointModel& model, const Vector& start, const Control& /*control*/) {
  model.validate();
  return {model.parameters(),
          [=] {
            const JointFit fit = fit_jointly(model, start, Control());
            return joined(fit.mean, model.parameters(), fit.mode.centre);
          },
          [=](const std::shared_ptr<AnyOutput>& output, const Control& control) {
            require(!output, "this output does not suit the approximation");
            return run_of(std::make_shared<JointRunner>(model, start, control));
          }};
}

AnyApproximation multivariate(const OutcomeModel& model, const OutcomeLevel& level,
                              const Control& /*control*/) {
  const auto plain = [=] {
    return std::make_unique<OutcomeSampler>(model, level, std::make_shared<OutcomeOutput>(),
                                            Control());
  };
  return {model.prior.parameters_after({}), [=] { return plain()->typical(); },
          [=](const std::shared_ptr<AnyOutput>& output, const Control& control) {
            return run_of(std::make_shared<OutcomeSampler>(
                model, level, std::dynamic_pointer_cast<OutcomeOutput>(output), control));
          },
          [=] { return plain()->likelihood(); }};
}

}  // namespace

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
  py::class_<AreaEffect>(module, "AreaEffect")
      .def(py::init<Parameter, std::optional<Vector>>(), "parameter"_a, "scale"_a = py::none());
  py::class_<LatentModel>(module, "LatentModel")
      .def(py::init<Prior, std::shared_ptr<const Likelihood>, SparseMatrix,
                    std::optional<AreaEffect>>(),
           "prior"_a, "likelihood"_a, "design"_a, "area_effect"_a);
  const py::classh<AnyOutput> base(module, "Output");
  py::class_<AnyApproximation>(module, "Approximation")
      .def_property_readonly("typical",
                             [](const AnyApproximation& self) {
                               const py::gil_scoped_release unlocked;
                               return self.typical();
                             })
      .def_property_readonly("parameter_names",
                             [](const AnyApproximation& self) {
                               std::vector<std::string> names;
                               for (const Parameter& parameter : self.parameters)
                                 names.push_back(parameter.name);
                               return names;
                             })
      .def("joint_likelihood", [](const AnyApproximation& self) { return self.likelihood(); });
  module.def("approximate_by_area", by_area, "model"_a, "control"_a);
  module.def("approximate_jointly", jointly, "model"_a, "start"_a, "control"_a);
  module.def("approximate_multivariate", multivariate, "model"_a, "level"_a, "control"_a);
  py::class_<AnySampler>(module, "Sampler")
      .def(py::init([](const AnyApproximation& approximation,
                       const std::shared_ptr<AnyOutput>& output, const Control& control) {
             const py::gil_scoped_release unlocked;
             return AnySampler{approximation.sampler(output, control)};
           }),
           "approximation"_a, "output"_a, "control"_a)
      .def(
          "run",
          [](AnySampler& self, Index chains, Index draws, Index sweeps, Index threads,
             std::uint64_t seed,
             Control& control) { return self.run(chains, draws, sweeps, threads, seed, control); },
          "chains"_a, "draws"_a, "sweeps_per_draw"_a, "threads"_a, "seed"_a, "control"_a);
}

}  // namespace smallarea::bindings
