#include "bindings.hpp"
#include "smallarea/likelihoods/block/output.hpp"

namespace smallarea::bindings {
namespace {

std::vector<Vector> ratio_adjusted(const std::vector<Partition>& levels,
                                   const std::optional<KnownTotals>& known,
                                   std::vector<Vector> totals) {
  require(totals.size() == levels.size(), "totals must have one array per level");
  std::vector<double*> data;
  for (std::size_t k = 0; k < totals.size(); ++k) {
    require(totals[k].size() == levels[k].units, "totals must have one value per unit");
    data.push_back(totals[k].data());
  }
  Vector ratio;
  Hierarchy(levels, known).adjust(data, ratio);
  return totals;
}

}  // namespace

void bind_blocks(py::module_& module) {
  py::class_<Partition>(module, "Partition").def(py::init<Index, Indices>(), "units"_a, "unit"_a);
  py::class_<KnownTotals>(module, "KnownTotals")
      .def(py::init<Partition, Vector>(), "partition"_a, "total"_a);
  module.def("ratio_adjusted", ratio_adjusted, "levels"_a, "known"_a, "totals"_a);

  py::class_<Blocks>(module, "Blocks").def(py::init<LatentModel, Vector>(), "model"_a, "size"_a);
  py::class_<Level>(module, "Level")
      .def(py::init<Index, Indices, Indices, std::shared_ptr<const Likelihood>, Vector>(),
           "units"_a, "unit"_a, "site"_a, "likelihood"_a, "direct_rate"_a);
  py::class_<Pilot>(module, "Pilot")
      .def_readonly("model", &Pilot::model)
      .def_property_readonly("latent", [](const Pilot& pilot) {
        Vector latent(pilot.shared.size() + pilot.hyperparameters.size());
        latent.head(pilot.shared.size()) = pilot.shared;
        pilot.model.report_hyperparameters(pilot.hyperparameters,
                                           latent.data() + pilot.shared.size());
        return latent;
      });

  module.def("fit_pilot", fit_pilot, "blocks"_a, "level"_a, "control"_a, Unlocked());

  py::class_<HierarchyRecord>(module, "HierarchyRecord")
      .def_readonly("blocks", &HierarchyRecord::blocks)
      .def_readonly("plain_mean", &HierarchyRecord::plain_mean)
      .def_readonly("sweeps", &HierarchyRecord::sweeps)
      .def_readonly("memory", &HierarchyRecord::memory);
  py::classh<HierarchyOutput, AnyOutput>(module, "HierarchyOutput")
      .def(py::init([](const Blocks& blocks, const std::vector<Level>& levels, const Pilot& groups,
                       const std::optional<KnownTotals>& known,
                       const std::vector<Partition>& domains, Index threads,
                       const Control& control) {
             const py::gil_scoped_release unlocked;
             return std::make_unique<HierarchyOutput>(blocks, levels, groups, known, domains,
                                                      threads, control);
           }),
           "blocks"_a, "levels"_a, "groups"_a, "known"_a, "domains"_a, "threads"_a, "control"_a)
      .def("record", &HierarchyOutput::record, py::return_value_policy::copy);
}

}  // namespace smallarea::bindings
