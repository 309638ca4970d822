#include "smallarea/math/partition.hpp"

#include <algorithm>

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

std::vector<Partition> parents_of(const std::vector<Partition>& levels,
                                  const std::optional<Partition>& top) {
  require(!levels.empty(), "levels must not be empty");
  for (const Partition& level : levels) level.validate(levels.front().unit.size());
  std::vector<Partition> parents{top ? parents_of(levels.front(), *top) : Partition{0, {}}};
  for (std::size_t k = 1; k < levels.size(); ++k) {
    parents.push_back(parents_of(levels[k], levels[k - 1]));
  }
  return parents;
}

}  // namespace smallarea
