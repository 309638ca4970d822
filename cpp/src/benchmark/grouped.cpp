#include "smallarea/benchmark/grouped.hpp"

#include <numeric>
#include <span>
#include <vector>

#include "smallarea/benchmark/root.hpp"
#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// Relative to the sum of a group's absolute terms: a little above their rounding error.
constexpr double kGroupTolerance = 1e-14;

// The items of each group, by a counting sort.
class Members {
 public:
  Members(const Indices& group, Index groups) : items_(group.size()), starts_(groups + 1) {
    require(all_below(group, groups), "a group number is out of range");
    for (const Index g : group) ++starts_[g + 1];
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    std::vector<Index> next = starts_;
    for (Index i = 0; i < group.size(); ++i) items_[next[group[i]]++] = i;
  }

  [[nodiscard]] std::span<const Index> of(Index group) const {
    return {items_.begin() + starts_[group], items_.begin() + starts_[group + 1]};
  }

 private:
  std::vector<Index> items_;
  std::vector<Index> starts_;
};

// One group's units, side by side in memory.
class Group {
 public:
  Group(const Units& units, std::span<const Index> members)
      : members_(members), data_(std::ssize(members), kColumns) {
    data_.col(kWeight) = units.weight(members);
    data_.col(kLower) = units.lower(members);
    data_.col(kUpper) = units.upper(members);
  }

  // `direction(i, estimate)` gives unit i's direction.
  template <class Direction>
  void load(const double* estimates, Direction direction) {
    for (Index k = 0; k < data_.rows(); ++k) {
      data_(k, kEstimate) = estimates[members_[k]];
      data_(k, kDirection) = direction(members_[k], data_(k, kEstimate));
    }
    start_ = data_.col(kWeight).dot(data_.col(kEstimate));
    free_slope_ = data_.col(kWeight).dot(data_.col(kDirection));
  }

  void store(double multiplier, double* out) const {
    for (Index k = 0; k < data_.rows(); ++k) {
      const double free = data_(k, kEstimate) + multiplier * data_(k, kDirection);
      out[members_[k]] = lane::at_most(lane::at_least(free, data_(k, kLower)), data_(k, kUpper));
    }
  }

  [[nodiscard]] Residual sum_at(double multiplier) const {
    return dispatch([=, data = data_.data(), count = data_.rows()] {
      double sum = 0;
      double slope = 0;
      double magnitude = 0;
#pragma omp simd reduction(+ : sum, slope, magnitude)
      for (Index k = 0; k < count; ++k) {
        const double weight = data[kWeight * count + k];
        const double direction = data[kDirection * count + k];
        const double free = data[kEstimate * count + k] + multiplier * direction;
        const double value =
            lane::at_most(lane::at_least(free, data[kLower * count + k]), data[kUpper * count + k]);
        sum += weight * value;
        slope += lane::choose(value == free, weight * direction, 0);
        magnitude += std::abs(weight * value);
      }
      return Residual{sum, slope, kGroupTolerance * magnitude};
    });
  }

  // The weighted sum before any change, and its slope where no bound is active.
  [[nodiscard]] double start() const { return start_; }
  [[nodiscard]] double free_slope() const { return free_slope_; }

 private:
  enum Column : std::uint8_t { kEstimate, kDirection, kWeight, kLower, kUpper, kColumns };

  std::span<const Index> members_;
  Matrix data_;
  double start_ = 0;
  double free_slope_ = 0;
};

std::vector<Group> groups_of(const Units& units, const Members& members, Index count) {
  std::vector<Group> groups;
  groups.reserve(count);
  for (Index g = 0; g < count; ++g) groups.emplace_back(units, members.of(g));
  return groups;
}

void validate(const Units& units, Index count) {
  require(units.group.size() == count && units.weight.size() == count &&
              units.direction.size() == count && units.lower.size() == count &&
              units.upper.size() == count,
          "units must have one value of each kind per estimate");
}

double multiplier_for(const Group& group, double target) {
  if (group.free_slope() == 0) return 0;
  // Proportional directions are negative in a group of negative estimates.
  const double sign = std::copysign(1, group.free_slope());
  const auto residual = [&](double multiplier) {
    const Residual sum = group.sum_at(multiplier);
    return Residual{sign * (sum.value - target), sign * sum.slope, sum.tolerance};
  };
  return solve_increasing(residual, 0, std::abs(residual(0).value / group.free_slope()));
}

// Solves the group's optimality condition, m + loss * (sum(m) - start) = pull, from the last m.
// Returns the sum, with its slope in the pull.
Residual respond(const Group& group, double loss, double pull, double& multiplier) {
  Residual sum{};
  const auto residual = [&](double m) {
    sum = group.sum_at(m);
    const double slope = 1 + loss * sum.slope;
    return Residual{m + loss * (sum.value - group.start()) - pull, slope,
                    kGroupTolerance * std::abs(pull) + loss * sum.tolerance};
  };
  multiplier = solve_increasing(residual, multiplier, 1);
  sum.slope /= 1 + loss * sum.slope;
  return sum;
}

}  // namespace

void benchmark_groups(const Units& units, const Vector& targets, bool proportional, Rows rows,
                      Index threads) {
  validate(units, rows.cols());
  const Members members(units.group, targets.size());
  const bool is_bounded = (units.lower.array().isFinite() || units.upper.array().isFinite()).any();
  const auto direction = [&](Index i, double estimate) {
    if (!proportional) return units.direction[i];
    return units.direction[i] * (is_bounded ? std::max(estimate, 0.0) : estimate);
  };
  adjust_rows(rows, threads, [&] {
    return [&, groups = groups_of(units, members, targets.size())](double* row) mutable {
      for (Index g = 0; g < targets.size(); ++g) {
        groups[g].load(row, direction);
        groups[g].store(multiplier_for(groups[g], targets[g]), row);
      }
    };
  });
}

Vector benchmark_two_stage(const Units& units, const Groups& groups, const Vector& targets,
                           Vector estimates) {
  validate(units, estimates.size());
  const Index count = groups.parent.size();
  require(groups.weight.size() == count && groups.loss.size() == count,
          "groups must have one weight and one loss each");
  const Members members(units.group, count);
  const Members children(groups.parent, targets.size());
  std::vector<Group> all = groups_of(units, members, count);
  for (Group& group : all) {
    group.load(estimates.data(), [&](Index i, double /*estimate*/) { return units.direction[i]; });
  }

  Vector multipliers = Vector::Zero(count);
  for (Index parent = 0; parent < targets.size(); ++parent) {
    const auto residual = [&](double common) {
      Residual total{-targets[parent], 0, 0};
      for (const Index g : children.of(parent)) {
        const double weight = groups.weight[g];
        const Residual sum = respond(all[g], groups.loss[g], common * weight, multipliers[g]);
        total.value += weight * sum.value;
        total.slope += weight * weight * sum.slope;
        total.tolerance += 4 * weight * sum.tolerance;
      }
      return total;
    };
    double free_slope = 0;
    for (const Index g : children.of(parent)) {
      const double slope = all[g].free_slope();
      free_slope += groups.weight[g] * groups.weight[g] * slope / (1 + groups.loss[g] * slope);
    }
    const double gap = residual(0).value;
    if (free_slope > 0) solve_increasing(residual, 0, std::abs(gap) / free_slope);
  }
  for (Index g = 0; g < count; ++g) all[g].store(multipliers[g], estimates.data());
  return estimates;
}

Vector match_spread(const Indices& group, const Vector& weight, const Vector& spread,
                    const Vector& estimates) {
  require(group.size() == estimates.size() && weight.size() == estimates.size(),
          "group and weight must have one value per estimate");
  const Members members(group, spread.size());
  Vector out = estimates;
  for (Index g = 0; g < spread.size(); ++g) {
    double mean = 0;
    double variance = 0;
    for (const Index i : members.of(g)) mean += weight[i] * estimates[i];
    for (const Index i : members.of(g)) variance += weight[i] * std::pow(estimates[i] - mean, 2);
    if (!(variance > 0)) continue;
    const double stretch = std::sqrt(spread[g] / variance);
    for (const Index i : members.of(g)) out[i] = mean + stretch * (estimates[i] - mean);
  }
  return out;
}

}  // namespace smallarea
