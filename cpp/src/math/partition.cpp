#include "smallarea/math/partition.hpp"

#include <algorithm>

namespace smallarea {

Partition parents_of(const Partition& fine, const Partition& coarse) {
  coarse.validate(fine.area.size());
  Partition parents{coarse.areas, Indices::Zero(fine.areas)};
  for (Index b = 0; b < fine.area.size(); ++b) parents.area[fine.area[b]] = coarse.area[b];
  require(parents.area(fine.area) == coarse.area, "levels must be nested");
  return parents;
}

void Partition::validate(Index blocks) const {
  require(blocks > 0 && area.size() == blocks && all_below(area, areas),
          "area must be in range for every block");
}

void Partition::sum(const double* values, double* out) const {
  std::fill_n(out, areas, 0.0);
  for (Index b = 0; b < area.size(); ++b) out[area[b]] += values[b];
}

std::vector<Partition> parents_of(const std::vector<Partition>& levels,
                                  const std::optional<Partition>& top) {
  require(!levels.empty(), "levels must not be empty");
  for (const Partition& level : levels) level.validate(levels.front().area.size());
  std::vector<Partition> parents{top ? parents_of(levels.front(), *top) : Partition{0, {}}};
  for (std::size_t k = 1; k < levels.size(); ++k) {
    parents.push_back(parents_of(levels[k], levels[k - 1]));
  }
  return parents;
}

}  // namespace smallarea
