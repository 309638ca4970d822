// Nested levels, and the ratio adjustment that makes each add up to the one above it.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "smallarea/math/partition.hpp"

namespace smallarea {

struct KnownTotals {
  Partition partition;
  Vector total;
};

class Hierarchy {
 public:
  // `levels` run from coarse to fine; `known` lies above them all.
  Hierarchy(const std::vector<Partition>& levels, std::optional<KnownTotals> known);

  // Adjusts each level's totals in place, from the top down. `ratio` receives what the last level
  // was multiplied by, for each of its parents. Where totals add up to zero they stay.
  void adjust(std::span<double* const> totals, Vector& ratio) const;

  [[nodiscard]] const Indices& last_parents() const { return parents_.back().area; }
  [[nodiscard]] Index last_parent_count() const { return parents_.back().areas; }

 private:
  Vector known_;
  std::vector<Partition> parents_;  // for each level's areas; the first is empty without `known`
};

}  // namespace smallarea
