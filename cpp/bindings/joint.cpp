#include "bindings.hpp"
#include "smallarea/sampler/joint/sample.hpp"

namespace smallarea::bindings {
namespace {

std::pair<double, Vector> evaluate_jointly(const JointLikelihood& likelihood, const Vector& x,
                                           const std::vector<double>& values) {
  require(values.size() >= likelihood.parameters.size(), "there must be a value per parameter");
  require(x.size() == likelihood.unknowns(), "x must have one value per unknown");
  Vector gradient;
  Vector scratch;
  const double value = likelihood.evaluate(x, values, gradient, scratch);
  return {value, gradient};
}

}  // namespace

void bind_joint(py::module_& module) {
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
}

}  // namespace smallarea::bindings
