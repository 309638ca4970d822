// Binds what is made from the draws.
#include "bindings.hpp"
#include "smallarea/predict/areas.hpp"
#include "smallarea/predict/hierarchy.hpp"

namespace smallarea::bindings {
namespace {

// Returns the adjusted totals, and whether their raking converged.
std::pair<std::vector<Vector>, bool> raked_levels(const std::vector<Partition>& levels,
                                                  const std::optional<KnownTotals>& known,
                                                  std::vector<Vector> totals, Index crossed) {
  require(totals.size() == levels.size(), "totals must have one array per level");
  std::vector<double*> data;
  for (std::size_t k = 0; k < totals.size(); ++k) {
    require(totals[k].size() == levels[k].areas, "totals must have one value per area");
    data.push_back(totals[k].data());
  }
  const bool has_converged = Hierarchy(levels, known, crossed).adjust(data);
  return {totals, has_converged};
}

py::array_t<double> population_sums(const Population& population, const Draws& latent,
                                    const UnseenEffects& unseen, Index threads,
                                    const Control& control, const std::optional<Indices>& group,
                                    const std::optional<Draws>& shifts) {
  const DrawsView view = view_of(latent);
  const RowChanges changes{group.value_or(Indices()), shifts ? view_of(*shifts) : DrawsView{}};
  py::array_t<double> sums({view.chains, view.draws, population.size()});
  double* out = sums.mutable_data();
  {
    const py::gil_scoped_release unlocked;
    population.sums(view, unseen, changes, threads, control, out);
  }
  return sums;
}

}  // namespace

void bind_predict(py::module_& module) {
  py::classh<AreaOutput, Output>(module, "AreaOutput")
      .def(py::init<Link, Indices, Vector, Vector, const SparseMatrix&,
                    const std::optional<Vector>&>(),
           "link"_a, "source"_a, "shift"_a, "scale"_a, "unsampled"_a,
           "unsampled_scale"_a = py::none());
  py::classh<OutcomeOutput, Output>(module, "OutcomeOutput").def(py::init());

  py::class_<UnseenEffects>(module, "UnseenEffects")
      .def(py::init<Index, Index, Index, std::uint64_t, Index, Index>(), "averaged_sd"_a, "fresh"_a,
           "fresh_sd"_a, "seed"_a, "first_draw"_a = 0, "fresh_sds"_a = 1);
  using Outcome = Population::Outcome;
  py::enum_<Outcome>(module, "OutcomeKind")
      .value("scalar", Outcome::scalar)
      .value("unordered", Outcome::unordered)
      .value("ordered", Outcome::ordered);
  py::class_<Population>(module, "Population")
      .def(py::init<Link, std::shared_ptr<const DesignMatrix>, const SparseMatrix&, Outcome,
                    Index>(),
           "link"_a, "design"_a, "weights"_a, "kind"_a = Outcome::scalar, "outcomes"_a = 1)
      .def("sums", population_sums, "latent"_a, "unseen"_a, "threads"_a, "control"_a,
           "group"_a = py::none(), "shifts"_a = py::none());

  py::class_<KnownTotals>(module, "KnownTotals")
      .def(py::init<Partition, Vector>(), "partition"_a, "total"_a);
  module.def("raked_levels", raked_levels, "levels"_a, "known"_a, "totals"_a, "crossed"_a);

  py::class_<HierarchyRecord>(module, "HierarchyRecord")
      .def_readonly("blocks", &HierarchyRecord::blocks)
      .def_readonly("plain_mean", &HierarchyRecord::plain_mean)
      .def_readonly("sweeps", &HierarchyRecord::sweeps)
      .def_readonly("unraked", &HierarchyRecord::unraked)
      .def_readonly("memory", &HierarchyRecord::autocorrelation);
  py::classh<HierarchyOutput, Output>(module, "HierarchyOutput")
      .def(py::init([](const Blocks& blocks, const std::vector<Level>& levels, const Pilot& groups,
                       const std::optional<KnownTotals>& known,
                       const std::vector<Partition>& domains, Index threads, const Control& control,
                       Index crossed) {
             const py::gil_scoped_release unlocked;
             return std::make_unique<HierarchyOutput>(blocks, levels, groups, known, domains,
                                                      threads, control, crossed);
           }),
           "blocks"_a, "levels"_a, "groups"_a, "known"_a, "domains"_a, "threads"_a, "control"_a,
           "crossed"_a = 0)
      .def("record", &HierarchyOutput::record, py::return_value_policy::copy);

  py::class_<ReportedOutcome>(module, "ReportedOutcome")
      .def(py::init<Index, Vector, Indices, Vector>(), "rate"_a, "size"_a, "blocks"_a, "known"_a);
  py::classh<OutcomeHierarchy, Output>(module, "OutcomeHierarchy")
      .def(py::init<std::vector<OutcomeLevel>, const Partition&, std::vector<ReportedOutcome>,
                    const std::optional<Partition>&, std::vector<Partition>, Index, Index>(),
           "coarser"_a, "groups"_a, "outcomes"_a, "known_units"_a, "domains"_a, "threads"_a,
           "crossed"_a = 0)
      .def("records", &OutcomeHierarchy::records, py::return_value_policy::copy);
}

}  // namespace smallarea::bindings
