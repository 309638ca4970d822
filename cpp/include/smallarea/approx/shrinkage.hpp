// Moves of a horseshoe's scales under the Gaussian model, which a chain then corrects.
#pragma once

#include "smallarea/approx/approximation.hpp"
#include "smallarea/math/sparse_factor.hpp"

namespace smallarea {

// Returns the rows and columns of a factor for the first `count` unknowns, which must have been
// eliminated last. Its rows follow the unknowns, and its columns the order of elimination.
Matrix trailing_root(const SparseCholesky& cholesky, const Elimination& elimination, Index count);

// A short chain on the shrunk coefficients and their scales, with h fixed and every other unknown
// integrated out of the Gaussian model. Its steps never visit the data.
class ScaleSampler {
 public:
  // It starts from the position's scales, and from a fresh draw of the coefficients given them.
  explicit ScaleSampler(Position& position);

  // Makes about that `share` of the usual steps. Their order is reversed half the time, so the
  // change of the scales is reversible under the Gaussian model's marginal.
  void run(double share);

  [[nodiscard]] const HorseshoeScales& scales() const { return scales_; }
  [[nodiscard]] const Vector& coefficients() const { return coefficients_; }
  [[nodiscard]] const Vector& noise() const { return noise_; }

 private:
  void find_rivals();
  void set_coefficient(Index j, double value);

  // Changes one local scale with its coefficient integrated out, and then redraws the coefficient.
  void move_local(Index j);
  // Offers two correlated columns each other's scale, so that either can take the other's place.
  void swap_rivals();
  // Changes the global scale with all else fixed.
  void move_global();
  // Changes it together with the scales and coefficients that are too small for the data to see.
  void stretch();

  const Horseshoe& prior_;
  Random& random_;
  HorseshoeScales scales_;
  Matrix information_;  // the Gaussian model's, without the horseshoe
  Vector coefficients_;
  Vector slope_;  // of the Gaussian log-likelihood at the coefficients
  Vector noise_;  // about each coefficient's standard error, given the others
  std::vector<std::pair<Index, Index>> rivals_;
};

// Sets the scales that an approximation assumes to those that suit the posterior under this one.
void settle_scales(const Approximation& approximation, const Control& control, Horseshoe& prior);

// Returns `fit(model)`. Under a horseshoe, fitting first alternates with finding typical scales.
template <class Model, class Fit>
std::shared_ptr<Approximation> approximate_shrunk(const Model& model, const Control& control,
                                                  Fit fit) {
  if (!model.horseshoe) return fit(model);
  Model settled = model;
  Horseshoe& prior = settled.horseshoe.emplace(*model.horseshoe);
  for (int round = 0; round < kTuning.shrinkage.settling_rounds; ++round)
    settle_scales(*fit(settled), control, prior);
  return fit(settled);
}

}  // namespace smallarea
