// The interface between the Gaussian approximations and the chain that samples with any of them.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <optional>

#include "smallarea/math/parallel.hpp"
#include "smallarea/math/random.hpp"
#include "smallarea/model/horseshoe.hpp"
#include "smallarea/model/parameter.hpp"
#include "smallarea/tuning.hpp"

namespace smallarea {

using LogDensity = std::function<double(const Vector&)>;

struct HyperMode {
  Vector centre;
  Matrix axes;  // the lower Cholesky factor of the inverse curvature
};

// Tries each coordinate over its whole plausible range, so as to start near the highest mode.
Vector scan_for_mode(const LogDensity& log_density, Index dimension);

// Finds the spread at a point that need not be the mode.
HyperMode shape_near(const LogDensity& log_density, const Vector& h);

// Climbs by Newton's method, with finite differences.
HyperMode climb_to_mode(const LogDensity& log_density, Vector start);

// Moves each coordinate away from the mode in both directions, while the others keep to the crest,
// until little mass is left. That finds narrow arms on which no random point would land.
std::vector<HyperMode> trace_ridges(const LogDensity& log_density, const HyperMode& mode);

class Approximation;

// A sampler throws this when the posterior overflows.
struct NumericalFailure : std::runtime_error {
  NumericalFailure()
      : std::runtime_error("the posterior cannot be evaluated in double precision") {}
};

inline double acceptance_chance(double log_ratio) {
  return std::isnan(log_ratio) ? 0 : std::exp(std::min(log_ratio, 0.0));
}

// What one pass over the data finds at a point (h, z).
struct Evaluation {
  Vector shared;
  double remainder = 0;
  Vector gradient;  // the remainder's, in the part of z that Hamiltonian steps move
};

// The Gaussian model's posterior of the coefficients, measured from their prior mean.
struct CoefficientPosterior {
  Vector mean;
  Vector draw;
  Matrix root;  // times its transpose, it is their precision with the effects integrated out
};

struct Sweep {
  Index number;
  bool is_safeguard;  // such a sweep adds the slow moves that cannot stick
};

// Where one chain is. Given h, the approximation writes the unknowns as a function of a standard
// normal z. The posterior of (h, z) is then exp(log_weight(h)) N(z; 0, I) exp(remainder(h, z)).
class Position {
 public:
  Position(const Approximation& approximation, Index moving, const Random& random,
           const Control& control);
  Position(const Position&) = delete;
  Position& operator=(const Position&) = delete;
  virtual ~Position() = default;

  [[nodiscard]] virtual const Vector& hyperparameters() const = 0;
  // Factors the approximation at h, and leaves `current` as it was.
  virtual void set_hyperparameters(const Vector& h) = 0;
  // If this is not finite, the present h must not be used.
  [[nodiscard]] virtual double log_weight() const = 0;
  // Makes one pass over the data, at the present h.
  virtual void evaluate(const Vector& moving_z, Evaluation& out) = 0;

  // Draws a first z, once h is set.
  virtual void start() = 0;
  // Makes the moves that belong to this approximation, which end each sweep.
  virtual void make_own_moves(Sweep /*sweep*/) {}
  virtual void make_antithetic() {}
  virtual void stop_adapting() {}
  // Brings everything that a draw reports up to date, and draws whatever can be drawn exactly.
  virtual void finish_draw() = 0;
  // Counts the observations that need more than the usual moves.
  [[nodiscard]] virtual Index hard_observations() const { return 0; }

  // A position that can have a horseshoe overrides these. The first makes its draw from `deviates`.
  [[nodiscard]] virtual CoefficientPosterior coefficient_posterior(
      const Vector& /*deviates*/) const {
    throw std::logic_error("this approximation cannot have a horseshoe");
  }
  // The second returns log p~(h), the Gaussian model's marginal.
  [[nodiscard]] virtual double log_marginal() const { return log_weight(); }

  // A level of the hierarchy overrides these. The first holds h and the coefficients at new values.
  virtual void hold(const Vector& /*shared*/, const Vector& /*h*/) {}
  // The second evaluates the present z under them.
  virtual void resume() {}
  // The third multiplies each observation's Metropolis steps, and returns whether it has any.
  virtual bool multiply_steps(const Vector& /*factors*/) { return false; }

  // Changes h and nothing else, and returns the rise in the log weight. Unless `current` is then
  // evaluated again, `swap_factors` must follow.
  double swap_in(const Vector& h);
  // Exchanges the factor of the present h with a spare one.
  virtual void swap_factors() = 0;
  // Makes a Metropolis step to h with z fixed, and returns the chance that it had.
  double try_hyperparameters(const Vector& h, double log_proposal_ratio);
  // Does the same for a horseshoe's scales, whose proposal must be reversible under the marginal.
  double try_scales(HorseshoeScales offered);
  // Tries the scales that a short chain proposes, which makes that `share` of its usual steps.
  double move_scales(double share);
  // Returns the log posterior at another h and the present z, up to a constant.
  double log_density_at(const Vector& h);

  const Approximation& approximation;
  const Control& control;
  ChainSettings settings;
  Random random;
  Vector z;                // the part that Hamiltonian steps move
  HorseshoeScales scales;  // these are empty without a horseshoe
  Evaluation current;
  Index passes = 0;

 protected:
  // Returns the remainder at the present h and z. An override can save the work of the gradient.
  virtual double remainder_alone() {
    evaluate(z, proposed_);
    return proposed_.remainder;
  }

  Evaluation proposed_;
};

// A fitted Gaussian approximation, which all the chains share.
// It decides how fast they mix, and never what they converge to.
class Approximation {
 public:
  Approximation() = default;
  Approximation(const Approximation&) = delete;
  Approximation& operator=(const Approximation&) = delete;
  virtual ~Approximation() = default;

  // The next two return objects that refer to the approximation, and to `control`.
  [[nodiscard]] virtual std::unique_ptr<Position> position(const Random& random,
                                                           const Control& control) const = 0;
  // Returns the best cheap guess at the log posterior of h.
  [[nodiscard]] virtual LogDensity marginal(const Control& control) const = 0;

  [[nodiscard]] Index draw_size() const { return typical.shared.size() + std::ssize(parameters); }
  virtual void write(const Vector& shared, const Vector& h, double* out) const {
    write_draw(shared.head(typical.shared.size()), parameters, h, out);
  }

  Parameters parameters;  // one for each coordinate of h
  HyperMode mode;
  Point typical;
  std::optional<Horseshoe> horseshoe;
  bool has_correlation = false;
  bool has_rival_sds = false;
  bool is_exact = false;  // the Gaussian model is the true one
  bool is_level = false;  // h and the coefficients are held, and not sampled
};

}  // namespace smallarea
