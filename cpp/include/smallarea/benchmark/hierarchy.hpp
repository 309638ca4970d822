// Nested and crossed levels, and the raking that makes them agree.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "smallarea/benchmark/raking.hpp"

namespace smallarea {

struct KnownTotals {
  Partition partition;
  Vector total;  // an area's outcomes lie side by side
};

// The levels take their turns from the top down, and each is raked to the totals that it shares
// with those before it. Without crossed levels that is one ratio for each area of the level above.
// A crossed level has its turn just before the first nested level that lies within it.
class Hierarchy {
 public:
  // `levels` run from coarse to fine, but for the `crossed` ones that stand just before the last.
  // `known` lies above them all.
  Hierarchy(std::vector<Partition> levels, std::optional<KnownTotals> known, Index crossed,
            Index outcomes = 1);

  // From now on, each area's outcomes add up to the sum of its blocks' sizes.
  void add_up_to(const Vector& block_sizes);

  // Adjusts each level's totals in place. Where totals add up to zero they stay.
  //
  // Returns whether the raking converged. Where it does not, the nested levels get their one ratio.
  // Either way the crossed levels end as the sums of the last level, so everything adds up.
  [[nodiscard]] bool adjust(std::span<double* const> totals) const;

  [[nodiscard]] const Partition& level(Index k) const { return levels_[k]; }
  [[nodiscard]] bool is_crossed() const { return !crossed_parents_.empty(); }
  // The parents of the last level's areas among the nested levels, which may be empty.
  [[nodiscard]] const Partition& last_parents() const { return last_parents_; }

 private:
  // The totals that a level shares with an earlier one are those of the cells that both make up.
  struct Margin {
    Index source;  // the earlier level, or -1 for the known totals
    Partition of_source;
    Partition of_level;
  };
  struct Turn {
    Index level;
    std::vector<Margin> margins;  // the last is met even if the others cannot be
    Partition parts;              // no margin's cell lies in two of these sets of areas
  };

  [[nodiscard]] const Partition& areas_of(Index source) const;
  [[nodiscard]] Turn turn_of(Index level, std::optional<Index> parent) const;
  [[nodiscard]] bool meet(const Turn& turn, std::span<const Table> targets, Table table) const;

  std::vector<Partition> levels_;
  std::optional<KnownTotals> known_;
  Index outcomes_;
  std::vector<Vector> sizes_;  // each level's, which are empty unless the outcomes add up
  std::vector<Turn> turns_;
  std::vector<Partition> crossed_parents_;  // each crossed level's, of the last level's areas
  Partition last_parents_{0, {}};
};

}  // namespace smallarea
