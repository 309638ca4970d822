#include "smallarea/benchmark/hierarchy.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace smallarea {
namespace {

constexpr double kMarginTolerance = 1e-10;
// Raking is given up once this many rounds leave more than this share of the largest miss.
constexpr int kRoundsToGain = 50;
constexpr double kStalledShare = 0.8;

// Returns each area's relative miss of its target, which is the largest among the outcomes.
Vector margin_misses(const Partition& cells, const Table& targets, const Table& table) {
  Matrix sums(targets.rows(), targets.cols());
  add_up(cells, table, {sums.data(), sums.rows(), sums.cols()});
  Vector misses = Vector::Zero(cells.areas);
  for (Index k = 0; k < sums.size(); ++k) {
    const double miss = sums(k) == targets(k) ? 0 : std::abs(sums(k) / targets(k) - 1);
    double& largest = misses[k / sums.rows()];
    largest = std::isnan(miss) ? kInfinity : std::max(largest, miss);
  }
  return misses;
}

}  // namespace

Hierarchy::Hierarchy(std::vector<Partition> levels, std::optional<KnownTotals> known, Index crossed,
                     Index outcomes)
    : levels_(std::move(levels)),
      known_(std::move(known)),
      outcomes_(outcomes),
      sizes_(levels_.size()) {
  const Index last = std::ssize(levels_) - 1;
  require(crossed >= 0 && crossed <= last, "levels must end with one that is not crossed");
  for (const Partition& level : levels_) level.validate(levels_.front().area.size());
  require(!known_ || known_->total.size() == outcomes * known_->partition.areas,
          "total must have one value per area");

  std::vector<Index> waiting;
  for (Index k = last - crossed; k < last; ++k) {
    crossed_parents_.push_back(parents_of(levels_.back(), levels_[k]));
    waiting.push_back(k);
  }
  std::ranges::stable_sort(waiting, {}, [&](Index k) { return levels_[k].areas; });
  std::optional<Index> parent = known_ ? std::optional<Index>(-1) : std::nullopt;
  for (Index k = 0; k <= last; ++k) {
    if (k >= last - crossed && k < last) continue;
    const auto is_above = [&](Index other) { return lies_within(levels_[k], levels_[other]); };
    for (const Index other : waiting) {
      if (is_above(other)) turns_.push_back(turn_of(other, std::nullopt));
    }
    std::erase_if(waiting, is_above);
    turns_.push_back(turn_of(k, parent));
    if (k == last && parent) last_parents_ = turns_.back().margins.back().of_level;
    parent = k;
  }
}

const Partition& Hierarchy::areas_of(Index source) const {
  return source < 0 && known_ ? known_->partition : levels_[source];
}

Hierarchy::Turn Hierarchy::turn_of(Index level, std::optional<Index> parent) const {
  const Partition& own = levels_[level];
  std::vector<std::pair<Index, Partition>> shared;
  const auto share_with = [&](Index source) {
    const Partition cells = common_areas(own, areas_of(source));
    // The earlier levels agree already, so a margin is implied by any finer one.
    if (parent && lies_within(areas_of(*parent), cells)) return;
    if (std::ranges::any_of(shared, [&](auto& each) { return lies_within(each.second, cells); })) {
      return;
    }
    std::erase_if(shared, [&](auto& each) { return lies_within(cells, each.second); });
    shared.emplace_back(source, cells);
  };
  if (known_) share_with(-1);
  for (const Turn& earlier : turns_) share_with(earlier.level);
  if (parent) shared.emplace_back(*parent, areas_of(*parent));

  Turn turn{level, {}, {}};
  Partition parts = own;
  for (const auto& [source, cells] : shared) {
    turn.margins.push_back({source, parents_of(areas_of(source), cells), parents_of(own, cells)});
    parts = common_areas(parts, cells);
  }
  turn.parts = parents_of(own, parts);
  return turn;
}

void Hierarchy::add_up_to(const Vector& block_sizes) {
  for (std::size_t k = 0; k < levels_.size(); ++k) {
    sizes_[k].resize(levels_[k].areas);
    levels_[k].sum(block_sizes.data(), sizes_[k].data());
  }
}

bool Hierarchy::meet(const Turn& turn, std::span<const Table> targets, Table table) const {
  const auto rake_to = [&](std::size_t k) {
    rake(turn.margins[k].of_level, targets[k], sizes_[turn.level], table);
  };
  if (targets.size() == 1) rake_to(0);
  if (targets.size() <= 1) return true;

  const Matrix start = table;
  Vector misses(turn.parts.areas);
  double earlier = kInfinity;
  for (int round = 1;; ++round) {
    for (std::size_t k = 0; k < targets.size(); ++k) rake_to(k);
    misses.setZero();
    for (std::size_t k = 0; k + 1 < targets.size(); ++k) {
      const Partition& cells = turn.margins[k].of_level;
      const Vector of_cells = margin_misses(cells, targets[k], table);
      for (Index area = 0; area < table.cols(); ++area) {
        double& largest = misses[turn.parts.area[area]];
        largest = std::max(largest, of_cells[cells.area[area]]);
      }
    }
    const double miss = misses.maxCoeff();
    if (miss < kMarginTolerance) return true;
    if (round % kRoundsToGain != 0) continue;
    if (!(miss < kStalledShare * earlier)) break;
    earlier = miss;
  }
  // Margins that cannot all be met drive some totals to zero, so those parts start again.
  for (Index area = 0; area < table.cols(); ++area) {
    if (misses[turn.parts.area[area]] >= kMarginTolerance) table.col(area) = start.col(area);
  }
  rake_to(targets.size() - 1);
  return false;
}

bool Hierarchy::adjust(std::span<double* const> totals) const {
  Vector known = known_ ? known_->total : Vector();
  const auto table = [&](Index source) {
    return Table(source < 0 ? known.data() : totals[source], outcomes_, areas_of(source).areas);
  };
  bool has_converged = true;
  for (const Turn& turn : turns_) {
    std::vector<Vector> sums(turn.margins.size());
    std::vector<Table> targets;
    for (const Margin& margin : turn.margins) {
      Vector& sum = sums[targets.size()];
      sum.resize(outcomes_ * margin.of_source.areas);
      add_up(margin.of_source, table(margin.source),
             targets.emplace_back(sum.data(), outcomes_, margin.of_source.areas));
    }
    has_converged = meet(turn, targets, table(turn.level)) && has_converged;
  }
  const Index last = std::ssize(levels_) - 1;
  Index level = last - std::ssize(crossed_parents_);
  for (const Partition& parents : crossed_parents_) add_up(parents, table(last), table(level++));
  return has_converged;
}

}  // namespace smallarea
