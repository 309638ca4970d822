#include "bindings.hpp"
#include "smallarea/likelihoods/area_output.hpp"
#include "smallarea/likelihoods/correlated_area.hpp"
#include "smallarea/likelihoods/family_likelihood.hpp"
#include "smallarea/likelihoods/own_effect.hpp"

namespace smallarea::bindings {
namespace {

std::pair<double, Vector> evaluate_all(const Likelihood& likelihood, const Vector& predictor) {
  require(predictor.size() == likelihood.sites(), "predictor must have one value per site");
  Vector terms(predictor.size());
  Vector slope(predictor.size());
  likelihood.evaluate({0, predictor.size()}, predictor.data(), terms.data(), slope.data());
  return {terms.sum(), slope};
}

}  // namespace

void bind_likelihoods(py::module_& module) {
  py::enum_<Link>(module, "Link")
      .value("identity", Link::identity)
      .value("log", Link::log)
      .value("logit", Link::logit)
      .value("undercount", Link::undercount);

  py::classh<Likelihood>(module, "Likelihood")
      .def("evaluate", evaluate_all, "predictor"_a)
      .def("integrated_terms",
           py::overload_cast<const Likelihood&, const Vector&, const Vector&, Index>(
               integrated_terms),
           "mean"_a, "sd"_a, "threads"_a, Unlocked());
  py::classh<AreaLikelihood, Likelihood>(module, "AreaLikelihood")
      .def(py::init<Link, Vector, const Vector&, int>(), "link"_a, "direct"_a, "dispersion"_a,
           "power"_a);
  py::classh<CorrelatedAreaLikelihood, Likelihood>(module, "CorrelatedAreaLikelihood")
      .def(py::init([](Link link, const Vector& direct, const Vector& variance,
                       const std::vector<Matrix>& correlations) {
             const py::gil_scoped_release unlocked;
             return std::make_unique<CorrelatedAreaLikelihood>(link, direct, variance,
                                                               correlations);
           }),
           "link"_a, "direct"_a, "variance"_a, "correlations"_a);

  py::classh<FamilyLikelihood, Likelihood>(module, "FamilyLikelihood")
      .def(py::init([](const std::string& family, const Vector& outcome, const Vector& amount,
                       const Parameters& parameters) {
             return std::make_unique<FamilyLikelihood>(family_named(family), outcome, amount,
                                                       parameters);
           }),
           "family"_a, "outcome"_a, "amount"_a, "parameters"_a = py::tuple());
  module.def(
      "family_dispersion",
      [](const std::string& name) {
        constexpr std::array names{"none", "quadratic", "factor", "general"};
        return names.at(static_cast<std::size_t>(family_named(name).dispersion()));
      },
      "name"_a);

  py::classh<AreaOutput, AnyOutput>(module, "AreaOutput")
      .def(
          py::init([](Link link, const Indices& source, const Vector& shift, const Vector& scale,
                      const SparseMatrix& unsampled, const std::optional<Vector>& unsampled_scale) {
            require(!unsampled_scale, "the area effect cannot have a scale yet");
            return std::make_unique<AreaOutput>(link, source, shift, scale, unsampled);
          }),
          "link"_a, "source"_a, "shift"_a, "scale"_a, "unsampled"_a,
          "unsampled_scale"_a = py::none());
}

}  // namespace smallarea::bindings
