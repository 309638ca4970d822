#include "bindings.hpp"
#include "smallarea/likelihoods/own_effect.hpp"
#include "smallarea/likelihoods/unit/estimating_functions.hpp"
#include "smallarea/likelihoods/unit/independent.hpp"
#include "smallarea/likelihoods/unit/population.hpp"

namespace smallarea::bindings {

void bind_units(py::module_& module) {
  py::classh<DesignMatrix>(module, "DesignMatrix")
      .def(py::init<const DesignMatrix::DenseView&, const SparseMatrix&, bool>(), "dense"_a,
           "sparse"_a, "with_gram"_a)
      .def("gram", &DesignMatrix::gram, "weights"_a);
  py::class_<UnitRows>(module, "UnitRows")
      .def(py::init<std::shared_ptr<const DesignMatrix>, Vector, Vector>(), "design"_a, "outcome"_a,
           "weight"_a);
  py::classh<IndependentOutcomes, JointLikelihood>(module, "IndependentOutcomes")
      .def(py::init<const std::string&, UnitRows, Parameters, std::optional<Vector>>(), "family"_a,
           "rows"_a, "parameters"_a = py::tuple(), "power"_a = py::none());
  py::class_<Outcomes>(module, "Outcomes")
      .def(py::init<std::string, Vector, Vector, Vector>(), "family"_a, "outcome"_a, "amount"_a,
           "dispersion"_a)
      .def(
          "integrated_terms",
          py::overload_cast<const Outcomes&, const Vector&, const Vector&, Index>(integrated_terms),
          "mean"_a, "sd"_a, "threads"_a, Unlocked());
  py::class_<GroupMeans>(module, "GroupMeans")
      .def(py::init<std::string, Vector, Vector, Vector, double, Vector, Vector>(), "family"_a,
           "observed"_a, "unit"_a, "amount"_a, "dispersion"_a, "power"_a, "pilot_slope"_a);
  py::classh<EstimatingFunctions, JointLikelihood>(module, "EstimatingFunctions")
      .def(py::init<Link, UnitRows, const SparseMatrix&, const SparseMatrix&, Matrix,
                    std::optional<GroupMeans>>(),
           "link"_a, "rows"_a, "local"_a, "shared_errors"_a, "overall"_a, "means"_a);
  py::class_<UnseenEffects>(module, "UnseenEffects")
      .def(py::init<Index, Index, Index, std::uint64_t>(), "averaged_sd"_a, "fresh"_a, "fresh_sd"_a,
           "seed"_a);
  py::class_<Population>(module, "Population")
      .def(py::init<Link, std::shared_ptr<const DesignMatrix>, const SparseMatrix&>(), "link"_a,
           "design"_a, "weights"_a)
      .def(
          "sums",
          [](const Population& population, const Draws& latent, const UnseenEffects& unseen,
             Index threads, const Control& control) {
            const DrawsView view = view_of(latent);
            py::array_t<double> sums({view.chains, view.draws, population.groups()});
            double* out = sums.mutable_data();
            {
              const py::gil_scoped_release unlocked;
              population.sums(view, unseen, threads, control, out);
            }
            return sums;
          },
          "latent"_a, "unseen"_a, "threads"_a, "control"_a);
}

}  // namespace smallarea::bindings
