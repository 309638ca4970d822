// Updates of effects with few levels that cut across the sites, given the blocks' own effects.
//
// The sd of such an effect is poorly known. When a draw makes it large, the sites' totals confine
// the effect to a curved ridge that no Gaussian approximation follows. These moves change its
// contrasts freely, and shift its mean to stay on the ridge: that multiplies every total alike.
#pragma once

#include <vector>

#include "smallarea/likelihoods/block/interior.hpp"

namespace smallarea {

class EffectWalk {
 public:
  EffectWalk(const LatentModel& model, const BlockInterior& interior);

  [[nodiscard]] bool is_needed() const { return !effects_.empty(); }
  // Updates `shared`, in the model's own unknowns, and the log values of the sites' rows.
  void run(const Vector& hyperparameters, Random& random, Vector& shared, Vector& log_value);

 private:
  struct Walked {
    Span columns;
    Index hyperparameter;
  };
  using Values = Eigen::VectorBlock<Vector>;

  [[nodiscard]] Vector rates(const Vector& log_value) const;
  [[nodiscard]] double log_likelihood(const Vector& rate) const;
  void move_mean(Values values, double sd, Random& random, Vector& log_value);
  void move_contrasts(Span columns, double sd, double step, Random& random, Vector& shared,
                      Vector& log_value);

  const LatentModel& model_;
  const BlockSites& sites_;
  std::vector<Walked> effects_;
  Vector precision_;    // of each direct rate, taken alone
  Vector weight_;       // of each rate in the sum that the contrasts' move preserves
  double information_;  // about the log of that sum
  Vector rate_;
};

}  // namespace smallarea
