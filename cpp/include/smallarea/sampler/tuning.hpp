// Step sizes that adapt during warm-up, and the acceptance rates that are reported.
#pragma once

#include <algorithm>
#include <cmath>

#include "smallarea/math/types.hpp"

namespace smallarea {

// Where one sweep would give an independent draw, each is made to lean away from the last by this
// correlation. If accepted, that more than halves the Monte Carlo variance of a mean, leaves that
// of an interval's ends as it was, and adds a third to that of a variance.
inline constexpr double kAntithetic = -0.4;

inline double acceptance_chance(double log_ratio) {
  return std::isnan(log_ratio) ? 0 : std::exp(std::min(log_ratio, 0.0));
}

class Average {
 public:
  void add(double value) {
    sum_ += value;
    ++count_;
  }
  [[nodiscard]] double value() const { return count_ > 0 ? sum_ / count_ : kNaN; }

 private:
  double sum_ = 0;
  double count_ = 0;
};

// Robbins-Monro steps on the logarithm, towards a target acceptance rate.
class StepSize {
 public:
  StepSize(double size, double largest, double target)
      : size_(size), largest_(largest), target_(target) {}

  [[nodiscard]] double value() const { return size_; }
  void adapt(double chance) {
    if (frozen_) return;
    const double gain = std::max(2 / std::sqrt(4 + updates_++), 0.05);
    size_ = std::clamp(size_ * std::exp(gain * (chance - target_)), 1e-6, largest_);
  }
  void freeze() { frozen_ = true; }

 private:
  double size_;
  double largest_;
  double target_;
  double updates_ = 0;
  bool frozen_ = false;
};

}  // namespace smallarea
