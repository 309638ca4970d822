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

bool lies_within(const Partition& fine, const Partition& coarse) {
  Indices parent(fine.areas);
  parent(fine.area) = coarse.area;
  return parent(fine.area) == coarse.area;
}

Partition common_areas(const Partition& first, const Partition& second) {
  second.validate(first.area.size());
  // Each block links its two areas. An area leads, link by link, to the one that stands for its
  // set.
  Indices link = first_indices(first.areas + second.areas);
  const auto end_of = [&](Index area) {
    while (link[area] != area) area = link[area] = link[link[area]];
    return area;
  };
  for (Index b = 0; b < first.area.size(); ++b) {
    const Index end = end_of(first.area[b]);
    link[end] = end_of(first.areas + second.area[b]);
  }
  Indices number = Indices::Constant(link.size(), -1);
  Partition common{0, Indices(first.area.size())};
  for (Index b = 0; b < first.area.size(); ++b) {
    Index& found = number[end_of(first.area[b])];
    if (found < 0) found = common.areas++;
    common.area[b] = found;
  }
  return common;
}

}  // namespace smallarea
