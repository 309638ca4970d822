#include "smallarea/benchmark/hierarchy.hpp"

#include <utility>

namespace smallarea {

Hierarchy::Hierarchy(const std::vector<Partition>& levels, std::optional<KnownTotals> known)
    : parents_(parents_of(levels, known ? std::optional(known->partition) : std::nullopt)) {
  if (known) known_ = std::move(known->total);
  require(known_.size() == parents_.front().areas, "total must have one value per area");
}

void Hierarchy::adjust(std::span<double* const> totals, Vector& ratio) const {
  for (std::size_t k = 0; k < parents_.size(); ++k) {
    const Partition& parents = parents_[k];
    const double* target = k == 0 ? known_.data() : totals[k - 1];
    ratio.resize(parents.areas);
    parents.sum(totals[k], ratio.data());
    for (Index p = 0; p < parents.areas; ++p) ratio[p] = ratio[p] == 0 ? 1 : target[p] / ratio[p];
    for (Index u = 0; u < parents.area.size(); ++u) totals[k][u] *= ratio[parents.area[u]];
  }
}

}  // namespace smallarea
