// The moves that serve every approximation: of z by Hamiltonian steps, and of h with z held fixed.
#pragma once

#include <optional>
#include <utility>

#include "smallarea/approx/approximation.hpp"

namespace smallarea {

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

// It takes Robbins-Monro steps on the logarithm, towards a target acceptance rate.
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

// Hamiltonian steps in z that rotate the Gaussian part exactly and kick with the remainder.
// A quarter turn replaces z by its momentum, so a good approximation gives an independent draw.
class HamiltonianMove {
 public:
  explicit HamiltonianMove(Position& position);

  struct Verdict {
    bool accepted = false;
    double chance = 0;
  };
  // A single step is also reversible with its two kicks made at different h. So it can carry a
  // change of h made since `current` was evaluated, given that change's term of the log ratio.
  Verdict run(double carried_log_ratio = 0);

  // Ends the warm-up, and starts the count of acceptances afresh.
  void stop_adapting();

  // Turns further than a quarter, unless the runs vary in length already.
  void make_antithetic(double correlation = kTuning.schedule.antithetic);

  [[nodiscard]] Index steps() const;
  // Returns the acceptance rate since it was last taken.
  [[nodiscard]] double acceptance() const { return acceptance_.value(); }
  double take_acceptance() { return std::exchange(acceptance_, {}).value(); }

 private:
  // Moves the momentum by the gradient of the non-Gaussian remainder. The rotation handles the
  // Gaussian part.
  void kick(double length, const Vector& gradient);
  void rotate(double angle);
  void adapt_scales();

  Position& position_;
  Vector z_;
  Vector momentum_;
  Evaluation evaluation_;
  StepSize step_;
  Average acceptance_;
  Average single_step_acceptance_;
  double turn_;
  double least_steps_;
  bool varies_length_;
  // Within-group effects make the approximation too narrow for some unknowns, and too wide for
  // others. The warm-up then measures each one's curvature, and it is z / scale that rotates.
  bool measuring_;
  Vector scale_;
  Eigen::ArrayXd squared_steps_;
  Eigen::ArrayXd step_products_;  // with the changes of the gradient
};

// Says whether, two sds along some axis, much could be gained by moving along the others.
bool is_curved(const LogDensity& log_density, const HyperMode& mode);

// A mixture of Student t densities, for hyperparameters whose posterior follows a curved ridge.
// That happens when two effects can explain the same variance.
class HyperMixture {
 public:
  // It starts with components along the ridges, and importance sampling adds one wherever the
  // weights are largest.
  HyperMixture(const LogDensity& log_density, const HyperMode& mode,
               const std::vector<HyperMode>& ridges);

  void draw(Random& random, Vector& h) const;
  [[nodiscard]] double log_density(const Vector& h) const;  // normalised

 private:
  // The `points` are columns, and their `weights` add up to their effective number.
  void refine(const Matrix& points, const Vector& weights);

  std::vector<HyperMode> components_;
  Vector shares_;
};

// A density on the line whose logarithm is linear between knots.
class TabulatedDensity {
 public:
  // Tabulates `log_density`, which has about unit width at zero, and adds Cauchy tails. Knots are
  // at most `longest_step` apart, and reach as far as twenty such steps.
  TabulatedDensity(const std::function<double(double)>& log_density, double longest_step);

  [[nodiscard]] double draw(Random& random) const;

  // Ranks `x` among three draws, and returns the one of the opposite rank. That is reversible, and
  // for a normal density gives a correlation of -0.4.
  [[nodiscard]] double draw_opposite(double x, Random& random) const;

  [[nodiscard]] double log_density(double x) const;

 private:
  std::vector<double> knots_;
  std::vector<double> heights_;
  std::vector<double> cumulative_;
};

// An independent proposal for the hyperparameters: a tabulated density along each axis, and if
// their posterior is curved, mostly a mixture.
class HyperProposal {
 public:
  // `flattening` is the power to which the density is raised.
  HyperProposal(const LogDensity& log_density, HyperMode mode, double flattening);
  // The marginal is flattened, unless it has one dimension and `is_exact`. A correlation can hide
  // an arm far from the mode, so with one the ridges are always traced.
  static HyperProposal for_marginal(const LogDensity& marginal, const HyperMode& mode,
                                    bool is_exact, bool has_correlation);
  // The sds of categories make up for each other, since the data know only the sum of two
  // variances. This has a table along each coordinate, and a term for each pair that levels off as
  // an sd vanishes. It has no constant and no independent draws, so it offers only `draw_opposite`.
  static HyperProposal for_rival_sds(const LogDensity& marginal, const HyperMode& mode);
  // Fits a Student t to draws, one per column.
  static HyperProposal fitted_to(const Matrix& draws);
  // Does the same, and keeps the mixture beside it if there is one.
  [[nodiscard]] HyperProposal refitted_to(const Matrix& draws) const;

  void draw(Random& random, Vector& h) const;

  // Makes a step that is reversible under the proposal and, without a mixture, leans away from
  // `from`.
  void draw_opposite(const Vector& from, Random& random, Vector& h, Vector& scratch) const;
  // `scratch` is resized to `h`.
  [[nodiscard]] double log_density(const Vector& h, Vector& scratch) const;
  [[nodiscard]] const HyperMode& mode() const { return mode_; }
  [[nodiscard]] bool has_pairs() const { return pairs_.size() > 0; }

 private:
  [[nodiscard]] double levelled(Index j, double value) const;
  [[nodiscard]] Vector levelled(const Vector& h) const;
  void step_with_pairs(Random& random, Vector& h) const;

  HyperMode mode_;
  std::vector<TabulatedDensity> slices_;
  Matrix pairs_;  // the curvature between coordinates, with a zero diagonal
  std::optional<HyperMixture> mixture_;
  double mixture_share_ = 0;
};

// Metropolis updates of the hyperparameters, with z held fixed.
class HyperMove {
 public:
  HyperMove(Position& position, HyperProposal proposal);

  // Draws a start with twice the approximation's spread, so that R-hat has something to detect.
  Vector dispersed_start();

  // Proposes from the whole approximate posterior.
  void jump();
  // Does the same, but `decide(h, log_proposal_ratio)` replaces `try_hyperparameters`.
  void jump(const std::function<double(const Vector&, double)>& decide);
  // Makes a local Metropolis step, which cannot stick however poor that approximation is.
  void step();

  void refit_to(const Matrix& draws) { proposal_ = proposal_.refitted_to(draws); }
  void make_antithetic() { is_antithetic_ = true; }
  // Ends the warm-up, and starts the count of acceptances afresh.
  void stop_adapting() {
    step_.freeze();
    acceptance_ = {};
  }
  // Returns the acceptance rate of jumps since it was last taken.
  [[nodiscard]] double acceptance() const { return acceptance_.value(); }
  double take_acceptance() { return std::exchange(acceptance_, {}).value(); }

 private:
  Position& position_;
  HyperProposal proposal_;
  Vector h_;
  Vector scratch_;
  StepSize step_;
  Average acceptance_;
  bool is_antithetic_ = false;
};

// Metropolis updates of a horseshoe's scales, with h and z held fixed. The proposal is a short
// chain under the Gaussian model, so only the remainder can refuse it.
class ShrinkageMove {
 public:
  explicit ShrinkageMove(Position& position);

  void run(bool is_safeguard);
  void stop_adapting() { length_.freeze(); }

 private:
  Position& position_;
  StepSize length_;  // the share of the short chain's steps that are made
};

// An over-relaxed update of the first hyperparameter, with z held fixed.
//
// Where the remainder tells much about an sd, its conditional is narrower than its posterior and
// off centre, so that even exact conditional draws would mix slowly. Two passes at fixed points
// locate the conditional, and the proposal lands on the far side of its centre.
class ReflectionMove {
 public:
  explicit ReflectionMove(Position& position);

  void run();
  void stop_adapting() { adapting_ = false; }
  // Returns the acceptance rate since the last call.
  double take_acceptance() { return std::exchange(acceptance_, {}).value(); }

 private:
  // Returns the log posterior with the first hyperparameter at that coordinate.
  double log_density(double coordinate);
  void adapt(double below, double above);

  Position& position_;
  Vector h_;
  double anchor_;
  double precision_;  // the conditional's
  double least_precision_;
  bool adapting_ = true;
  double updates_ = 0;
  Average acceptance_;
};

}  // namespace smallarea
