// Binds the description of a model: its parameters, effects and likelihoods.
#include "bindings.hpp"
#include "smallarea/math/sparse_factor.hpp"
#include "smallarea/model/area_model.hpp"
#include "smallarea/model/blocks.hpp"
#include "smallarea/model/categories.hpp"
#include "smallarea/model/joint_model.hpp"
#include "smallarea/model/multivariate.hpp"
#include "smallarea/predict/areas.hpp"

namespace smallarea::bindings {
namespace {

std::pair<double, Vector> evaluate_all(const Likelihood& likelihood, const Vector& predictor) {
  require(predictor.size() == likelihood.observations(),
          "predictor must have one value per observation");
  Vector terms(predictor.size());
  Vector slope(predictor.size());
  likelihood.evaluate({0, predictor.size()}, predictor.data(), terms.data(), slope.data());
  return {terms.sum(), slope};
}

std::pair<double, Vector> evaluate_jointly(const JointLikelihood& likelihood, const Vector& x,
                                           const std::vector<double>& values) {
  require(values.size() >= likelihood.parameters.size(), "there must be a value per parameter");
  require(x.size() == likelihood.unknowns(), "x must have one value per unknown");
  Vector gradient;
  Vector scratch;
  const double value = likelihood.evaluate(x, values, gradient, scratch);
  return {value, gradient};
}

std::unique_ptr<FamilyLikelihood> family_means(const std::string& family, const Vector& outcome,
                                               const Vector& amount, const Parameters& parameters) {
  require(amount.allFinite() && (amount.array() > 0).all(), "amount must be positive and finite");
  auto found = std::make_unique<FamilyLikelihood>(family_named(family), outcome, amount,
                                                  Vector::Ones(outcome.size()), parameters);
  require(outcome.allFinite() && found->start().allFinite(),
          "outcome must be in the family's range");
  return found;
}

// Python knows rows with a dispersion each by a name of their own.
struct Outcomes final : FamilyLikelihood {
  using FamilyLikelihood::FamilyLikelihood;
};

void bind_effects(py::module_& module) {
  using Family = ScalePrior::Family;
  py::enum_<Family>(module, "ScaleFamily")
      .value("flat", Family::flat)
      .value("half_normal", Family::half_normal)
      .value("half_cauchy", Family::half_cauchy)
      .value("inverse_gamma", Family::inverse_gamma)
      .value("exponential", Family::exponential);
  py::class_<ScalePrior>(module, "ScalePrior")
      .def(py::init<Family, double, double, double, bool>(), "family"_a, "shape"_a, "scale"_a,
           "upper"_a, "on_variance"_a)
      .def("sd", py::vectorize(&ScalePrior::value), "h"_a)
      .def("log_density", py::vectorize(&ScalePrior::log_density), "h"_a);

  py::class_<UniformPrior>(module, "UniformPrior")
      .def(py::init<double, std::vector<double>>(), "lower"_a, "tilt"_a = py::tuple())
      .def_readonly_static("largest_coordinate", &UniformPrior::kLargestCoordinate)
      .def("value", py::vectorize(&UniformPrior::value), "h"_a)
      .def("log_density", py::vectorize(&UniformPrior::log_density), "h"_a);
  py::class_<Parameter>(module, "Parameter")
      .def(py::init<std::string, ScalePrior>(), "name"_a, "prior"_a)
      .def(py::init<std::string, UniformPrior>(), "name"_a, "prior"_a)
      .def_readonly("name", &Parameter::name);

  py::classh<Effect>(module, "Effect")
      .def("conditionals", conditionals, "values"_a, "parameters"_a, "count"_a, Unlocked());
  module.def(
      "effect",
      [](const std::string& kind, Index size, const Parameters& parameters,
         const std::vector<SparseMatrix>& matrices, const std::vector<Vector>& vectors) {
        return make_effect(kind, {size, parameters, matrices, vectors});
      },
      "kind"_a, "size"_a, "parameters"_a, "matrices"_a = py::tuple(), "vectors"_a = py::tuple());
  module.def("for_each_category", for_each_category, "effect"_a, "categories"_a, "sds"_a);
  module.def("inverse_diagonal", inverse_diagonal, "matrix"_a, Unlocked());
  py::class_<Horseshoe>(module, "Horseshoe")
      .def(py::init<Indices, double, double>(), "columns"_a, "global_scale"_a, "slab"_a);
  py::class_<Prior>(module, "Prior")
      .def(py::init<Vector, SparseMatrix, std::vector<std::shared_ptr<const Effect>>,
                    std::optional<Horseshoe>>(),
           "coefficient_mean"_a, "coefficient_precision"_a, "effects"_a,
           "horseshoe"_a = py::none());
}

void bind_area_models(py::module_& module) {
  py::enum_<Link>(module, "Link")
      .value("identity", Link::identity)
      .value("log", Link::log)
      .value("logit", Link::logit)
      .value("undercount", Link::undercount);

  py::classh<Likelihood>(module, "Likelihood")
      .def("evaluate", evaluate_all, "predictor"_a)
      .def("integrated_terms", integrated_terms, "mean"_a, "sd"_a, "threads"_a, Unlocked());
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
      .def(py::init(&family_means), "family"_a, "outcome"_a, "amount"_a,
           "parameters"_a = py::tuple());
  py::classh<Outcomes, Likelihood>(module, "Outcomes")
      .def(py::init([](const std::string& family, const Vector& outcome, const Vector& amount,
                       const Vector& dispersion) {
             return std::make_unique<Outcomes>(family_named(family), outcome, amount, dispersion);
           }),
           "family"_a, "outcome"_a, "amount"_a, "dispersion"_a);
  module.def(
      "family_dispersion",
      [](const std::string& name) {
        constexpr std::array names{"none", "quadratic", "factor", "general"};
        return names.at(static_cast<std::size_t>(family_named(name).dispersion()));
      },
      "name"_a);

  py::class_<StudentTails>(module, "StudentTails")
      .def(py::init<Parameter, double>(), "excess_degrees"_a, "bound"_a);
  py::class_<AreaEffect>(module, "AreaEffect")
      .def(py::init<Parameter, std::optional<Vector>, std::optional<StudentTails>>(), "parameter"_a,
           "scale"_a = py::none(), "tails"_a = py::none());
  py::class_<LatentModel>(module, "LatentModel")
      .def(py::init<Prior, std::shared_ptr<const Likelihood>, SparseMatrix,
                    std::optional<AreaEffect>>(),
           "prior"_a, "likelihood"_a, "design"_a, "area_effect"_a);
}

void bind_joint_models(py::module_& module) {
  py::classh<JointLikelihood>(module, "JointLikelihood")
      .def("evaluate", evaluate_jointly, "x"_a, "values"_a)
      .def(
          "evaluate",
          [](const JointLikelihood& likelihood, const Vector& x, double dispersion) {
            return evaluate_jointly(likelihood, x, {dispersion});
          },
          "x"_a, "values"_a);
  py::class_<JointModel>(module, "JointModel")
      .def(py::init<Prior, std::shared_ptr<const JointLikelihood>>(), "prior"_a, "likelihood"_a);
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
  py::classh<UnorderedOutcomes, JointLikelihood>(module, "UnorderedOutcomes")
      .def(py::init<std::shared_ptr<const DesignMatrix>, Matrix>(), "design"_a, "counts"_a);
  py::classh<OrderedOutcomes, JointLikelihood>(module, "OrderedOutcomes")
      .def(py::init<std::shared_ptr<const DesignMatrix>, Matrix, Vector, Vector,
                    const std::optional<Vector>&>(),
           "design"_a, "counts"_a, "gap_centre"_a, "gap_scale"_a, "anchor"_a = py::none());

  py::class_<GroupMeans>(module, "GroupMeans")
      .def(py::init<std::string, Vector, Vector, Vector, double, Vector, Vector>(), "family"_a,
           "observed"_a, "unit"_a, "amount"_a, "dispersion"_a, "power"_a, "pilot_slope"_a);
  py::classh<EstimatingFunctions, JointLikelihood>(module, "EstimatingFunctions")
      .def(py::init<Link, UnitRows, const SparseMatrix&, const SparseMatrix&, Matrix,
                    std::optional<GroupMeans>>(),
           "link"_a, "rows"_a, "local"_a, "shared_errors"_a, "overall"_a, "means"_a);
}

void bind_grouped_models(py::module_& module) {
  py::class_<Partition>(module, "Partition").def(py::init<Index, Indices>(), "units"_a, "unit"_a);
  py::class_<Blocks>(module, "Blocks").def(py::init<LatentModel, Vector>(), "model"_a, "size"_a);
  py::class_<Level>(module, "Level")
      .def(py::init<Index, Indices, Indices, std::shared_ptr<const Likelihood>, Vector>(),
           "units"_a, "unit"_a, "site"_a, "likelihood"_a, "direct_rate"_a);

  py::enum_<Response>(module, "Response")
      .value("predictor", Response::predictor)
      .value("exponential", Response::exponential)
      .value("shares", Response::shares);
  py::class_<WishartPrior>(module, "WishartPrior")
      .def(py::init<double, Matrix>(), "degrees"_a, "scale"_a);
  py::class_<OutcomeCovariance>(module, "OutcomeCovariance")
      .def(py::init<Index, std::vector<ScalePrior>, std::vector<std::optional<WishartPrior>>>(),
           "outcomes"_a, "priors"_a, "wisharts"_a = py::tuple());
  py::class_<OutcomeModel>(module, "OutcomeModel")
      .def(py::init<Prior, std::vector<SparseMatrix>, OutcomeCovariance, Response>(), "prior"_a,
           "designs"_a, "covariance"_a, "response"_a);
  py::class_<OutcomeLevel>(module, "OutcomeLevel")
      .def(py::init<Partition, Matrix, std::shared_ptr<const Likelihood>, Indices, Indices>(),
           "units"_a, "size"_a, "likelihood"_a, "observed_unit"_a, "observed_rate"_a);
}

}  // namespace

void bind_model(py::module_& module) {
  bind_effects(module);
  bind_area_models(module);
  bind_joint_models(module);
  bind_grouped_models(module);
}

}  // namespace smallarea::bindings
