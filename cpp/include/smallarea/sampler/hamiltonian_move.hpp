// Hamiltonian steps in z that rotate the Gaussian part exactly and kick with the remainder.
// A quarter turn replaces z by its momentum, so a good approximation gives an independent draw.
#pragma once

#include <utility>

#include "smallarea/sampler/position.hpp"
#include "smallarea/sampler/tuning.hpp"

namespace smallarea {

struct HamiltonianStyle {
  double acceptance = 0.75;
  bool has_interior = false;
  bool varies_length = false;
};

// For when the approximation is too narrow for some unknowns, and no other move mends that.
inline constexpr HamiltonianStyle kLongRuns{.acceptance = 0.85, .varies_length = true};

class HamiltonianMove {
 public:
  HamiltonianMove(Position& state, HamiltonianStyle style);

  struct Verdict {
    bool accepted = false;
    double chance = 0;
  };
  // A single step is also reversible with its two kicks made at different h. So it can carry a
  // change of h made since `current` was evaluated, given that change's term of the log ratio.
  Verdict run(double carried_log_ratio = 0);

  void stop_adapting();

  // Turns further than a quarter, unless the runs vary in length already.
  void make_antithetic(double correlation = kAntithetic);

  // A short warm-up can hover between one step, seldom accepted, and two. This settles on two.
  void rule_out_poor_single_steps();
  [[nodiscard]] Index steps() const;
  // The acceptance rate since it was last taken.
  [[nodiscard]] double acceptance() const { return acceptance_.value(); }
  double take_acceptance() { return std::exchange(acceptance_, {}).value(); }

 private:
  // Of the remainder, once the rotation has taken its part.
  void kick(double length, const Vector& gradient);
  void rotate(double angle);
  void adapt_scales();

  Position& state_;
  Vector z_;
  Vector momentum_;
  Evaluation evaluation_;
  StepSize step_;
  Average acceptance_;
  Average single_step_acceptance_;
  double turn_;
  double least_steps_;
  bool varies_length_;
  // An interior makes the approximation too narrow for some unknowns, and too wide for others. The
  // warm-up then measures each one's curvature, and it is z / scale that rotates.
  bool measuring_;
  Vector scale_;
  Eigen::ArrayXd squared_steps_;
  Eigen::ArrayXd step_products_;  // with the changes of the gradient
};

}  // namespace smallarea
