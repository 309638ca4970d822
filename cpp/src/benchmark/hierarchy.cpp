#include "smallarea/benchmark/hierarchy.hpp"

#include <algorithm>
#include <utility>

namespace smallarea {

Partition parents_of(const Partition& fine, const Partition& coarse) {
  coarse.validate(fine.unit.size());
  Partition parents{coarse.units, Indices::Zero(fine.units)};
  for (Index b = 0; b < fine.unit.size(); ++b) parents.unit[fine.unit[b]] = coarse.unit[b];
  require(parents.unit(fine.unit) == coarse.unit, "levels must be nested");
  return parents;
}

void Partition::validate(Index blocks) const {
  require(blocks > 0 && unit.size() == blocks && all_below(unit, units),
          "unit must be in range for every block");
}

void Partition::sum(const double* values, double* out) const {
  std::fill_n(out, units, 0.0);
  for (Index b = 0; b < unit.size(); ++b) out[unit[b]] += values[b];
}

Hierarchy::Hierarchy(const std::vector<Partition>& levels, std::optional<KnownTotals> known) {
  require(!levels.empty(), "levels must not be empty");
  for (const Partition& level : levels) level.validate(levels.front().unit.size());
  parents_.push_back(known ? parents_of(levels.front(), known->partition) : Partition{0, {}});
  if (known) known_ = std::move(known->total);
  require(known_.size() == parents_.front().units, "total must have one value per unit");
  for (std::size_t k = 1; k < levels.size(); ++k) {
    parents_.push_back(parents_of(levels[k], levels[k - 1]));
  }
}

void Hierarchy::adjust(std::span<double* const> totals, Vector& ratio) const {
  for (std::size_t k = 0; k < parents_.size(); ++k) {
    const Partition& parents = parents_[k];
    const double* target = k == 0 ? known_.data() : totals[k - 1];
    ratio.resize(parents.units);
    parents.sum(totals[k], ratio.data());
    for (Index p = 0; p < parents.units; ++p) ratio[p] = ratio[p] == 0 ? 1 : target[p] / ratio[p];
    for (Index u = 0; u < parents.unit.size(); ++u) totals[k][u] *= ratio[parents.unit[u]];
  }
}

}  // namespace smallarea
