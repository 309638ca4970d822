#include "smallarea/lognormal/moments.hpp"

#include <algorithm>
#include <cmath>
#include <unordered_map>
#include <utility>

namespace smallarea {
namespace {

struct Component {
  Partition cells;
  double variance;  // relative to the squared mean
};

// Cells are numbered in order of appearance, so equal partitions have equal codes.
Partition cross(const Partition& one, const Partition& other) {
  std::unordered_map<Index, Index> numbers;
  Indices cell(one.area.size());
  for (Index b = 0; b < cell.size(); ++b) {
    const Index key = one.area[b] * other.areas + other.area[b];
    cell[b] = numbers.try_emplace(key, std::ssize(numbers)).first->second;
  }
  return {std::ssize(numbers), std::move(cell)};
}

// Expands the product over the effects of 1 + (exp(v) - 1) [same level]. Nested ones merge.
std::vector<Component> expand(Index blocks, const std::vector<Partition>& effects,
                              const Vector& variance) {
  std::vector<Component> components{{{1, Indices::Zero(blocks)}, 1}};
  for (Index k = 0; k < variance.size(); ++k) {
    effects[k].validate(blocks);
    for (const Component& earlier : std::vector(components)) {
      Component added{cross(earlier.cells, effects[k]), earlier.variance * std::expm1(variance[k])};
      const auto same = std::ranges::find_if(
          components, [&](const Component& other) { return other.cells.area == added.cells.area; });
      if (same == components.end()) {
        components.push_back(std::move(added));
      } else {
        same->variance += added.variance;
      }
    }
  }
  components.front().variance -= 1;
  return components;
}

}  // namespace

LogNormalMoments::LogNormalMoments(const Vector& log_median, double own_variance,
                                   const std::vector<Partition>& effects,
                                   const Vector& effect_variance)
    : mean((log_median.array() + (own_variance + effect_variance.sum()) / 2).exp()),
      own(std::expm1(own_variance) * std::exp(effect_variance.sum()) * mean.cwiseAbs2()) {
  require(std::ssize(effects) == effect_variance.size(), "each effect must have a variance");
  std::vector<Eigen::Triplet<double, Index>> entries;
  Index columns = 0;
  for (const auto& [cells, variance] : expand(mean.size(), effects, effect_variance)) {
    if (!(variance > 0)) continue;
    for (Index b = 0; b < mean.size(); ++b) {
      entries.emplace_back(b, columns + cells.area[b], std::sqrt(variance) * mean[b]);
    }
    columns += cells.areas;
  }
  loadings.resize(mean.size(), columns);
  loadings.setFromTriplets(entries.begin(), entries.end());
}

}  // namespace smallarea
