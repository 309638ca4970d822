#include "bindings.hpp"
#include "smallarea/sampler/joint/sample.hpp"

namespace smallarea::bindings {
namespace {

std::pair<double, Vector> evaluate_jointly(const JointLikelihood& likelihood, const Vector& x,
                                           double dispersion) {
  require(x.size() == likelihood.unknowns(), "x must have one value per unknown");
  Vector gradient;
  Vector scratch;
  const double value = likelihood.evaluate(x, dispersion, gradient, scratch);
  return {value, gradient};
}

Vector approximate_mean(const JointModel& model, const Vector& start, const Control& control) {
  const JointFit fit = fit_jointly(model, start, control);
  Vector latent(fit.mean.size() + model.hyperparameter_count());
  latent.head(fit.mean.size()) = fit.mean;
  model.report_hyperparameters(fit.mode.centre, latent.data() + fit.mean.size());
  return latent;
}

py::tuple run_jointly(const JointSampler& sampler, Index chains, Index draws, Index sweeps_per_draw,
                      Index threads, std::uint64_t seed, Control& control) {
  py::array_t<double> latent({chains, draws, sampler.latent_size()});
  double* data = latent.mutable_data();
  std::vector<ChainStatistics> statistics;
  {
    const py::gil_scoped_release unlocked;
    statistics = sampler.run({chains, draws, sweeps_per_draw, threads, seed}, data, control);
  }
  return py::make_tuple(latent, described(statistics, sweeps_per_draw));
}

}  // namespace

void bind_joint(py::module_& module) {
  py::classh<JointLikelihood>(module, "JointLikelihood")
      .def("evaluate", evaluate_jointly, "x"_a, "dispersion"_a);
  py::class_<JointModel>(module, "JointModel")
      .def(py::init<Prior, std::shared_ptr<const JointLikelihood>, std::optional<ScalePrior>>(),
           "prior"_a, "likelihood"_a, "dispersion_prior"_a)
      .def("approximate_mean", approximate_mean, "start"_a, "control"_a, Unlocked());
  py::class_<JointSampler>(module, "JointSampler")
      .def(py::init([](const JointModel& model, const Vector& start, const Control& control) {
             const py::gil_scoped_release unlocked;
             return std::make_unique<JointSampler>(model, start, control);
           }),
           "model"_a, "start"_a, "control"_a)
      .def("run", run_jointly, "chains"_a, "draws"_a, "sweeps_per_draw"_a, "threads"_a, "seed"_a,
           "control"_a);
}

}  // namespace smallarea::bindings
