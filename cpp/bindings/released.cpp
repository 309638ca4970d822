// The earlier names and signatures, in terms of the present ones, for Python that still uses them.
#include <pybind11/eval.h>

#include "bindings.hpp"
#include "smallarea/model/joint_model.hpp"

namespace smallarea::bindings {

void bind_released(py::module_& module) {
  module.def("_with_dispersion",
             [](const IndependentOutcomes& likelihood, const ScalePrior& prior) {
               auto copy = std::make_shared<IndependentOutcomes>(likelihood);
               copy->parameters = {{"dispersion", prior}};
               return copy;
             });
  py::exec(R"(
def _adapt(core):
    import enum, numpy as np
    def sd(prior): return Parameter("sd", prior)
    def rho(lower): return Parameter("rho", UniformPrior(lower))
    def accept(kind, convert):
        init = kind.__init__
        kind.__init__ = lambda self, *given, **named: init(self, *convert(*given), **named)

    def temporal(process, gap, prior):
        from scipy import sparse
        gap = np.asarray(gap, float)
        if process.name != "random_walk":
            lower = -1 if process.name == "autoregression" else 0
            return effect("autoregression", len(gap), [sd(prior), rho(lower)], [], [gap])
        steps = sparse.eye(len(gap)) - sparse.diags(1.0 * (gap[1:] > 0), -1, shape=(len(gap),) * 2)
        penalty = steps.T @ sparse.diags(1 / np.where(gap > 0, gap, 1)) @ steps
        return effect("penalised", len(gap), [sd(prior)], [penalty], [[len(gap)]])

    def proportions(observed, unit, spread):
        power = np.divide(spread, np.square(unit))
        return GroupMeans("binomial", observed, unit, np.ones(len(power)), 1, power, spread)

    class JointSampler:
        def __init__(self, model, start, control):
            self._sampler = Sampler(approximate_jointly(model, start, control), None, control)
        def run(self, *given, **named): return self._sampler.run(*given, **named)[1:3]

    class OutcomeSampler:
        def __init__(self, model, level, output, control):
            approximation = approximate_multivariate(model, level, control)
            self.likelihood = approximation.joint_likelihood
            self.run = Sampler(approximation, output, control).run

    accept(LatentModel, lambda *given: [
        AreaEffect(sd(each)) if isinstance(each, ScalePrior) else each for each in given])
    accept(JointModel, lambda *given: given[:2] if len(given) < 3 or given[2] is None
           else (given[0], _with_dispersion(*given[1:])))
    accept(Sampler, lambda first, *rest: (
        approximate_by_area(first, rest[1]) if isinstance(first, LatentModel) else first, *rest))
    JointModel.approximate_mean = lambda *given: approximate_jointly(*given).typical
    core.update(
        Design=DesignMatrix, TemporalEffect=temporal, Proportions=proportions,
        JointSampler=JointSampler, OutcomeSampler=OutcomeSampler,
        Process=enum.Enum("Process", "random_walk autoregression positive_autoregression"),
        IidEffect=lambda levels, prior: effect("independent", levels, [sd(prior)]),
        StandardEffect=lambda levels: effect("independent", levels, []),
        SarEffect=lambda terms, similar, prior: effect(
            "sar", terms[0].shape[0], [sd(prior), rho(-1)], [*terms, *similar]),
        Bym2Effect=lambda terms, levels, has_share, prior: effect(
            "bym2", terms[0].shape[0], [sd(prior), rho(0)][: 1 + has_share], terms, [[levels]]))
_adapt(globals())
)",
           module.attr("__dict__"));
}

}  // namespace smallarea::bindings
