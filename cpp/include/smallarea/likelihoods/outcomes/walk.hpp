// Metropolis steps of one or two rows' effects, site by site, with all else held.
//
// They are made on the effects themselves, and so reach modes that the transport hides: an outlier
// may be a sampling error, or any one row may take the whole excess. Sites get steps in proportion
// to how far from normal the warm-up found them.
#pragma once

#include <vector>

#include "smallarea/likelihoods/outcomes/likelihood.hpp"

namespace smallarea {

class OutcomeWalk final : public LocalMove {
 public:
  explicit OutcomeWalk(const OutcomeLikelihood& likelihood);

  void run(Vector& x, Random& random) override;
  void stop_adapting() override { adapting_ = false; }

 private:
  struct Site {
    std::vector<Index> observations;
    std::vector<Span> spans;  // of the likelihood's terms that depend on those
    double cost = 1;          // of a step
  };

  void adapt(const Vector& x);
  void walk(Index site, Index steps, Random& random);
  // Each writes a column of `change_` per row.
  void propose_step(Random& random);
  void propose_swap(Index one, Index other);
  void write_rates(Index row, const double* change, double* out) const;
  double log_likelihood(Index site, const Vector& mean);

  const OutcomeLikelihood& likelihood_;
  const OutcomeSites& sites_;
  std::vector<Site> each_;
  bool adapting_ = true;
  Vector misfit_;
  Vector steps_;

  Matrix inverse_root_;
  // These three have a column per row.
  Matrix standard_;
  Matrix predictor_;
  Matrix rates_;
  Matrix observed_;  // as in the likelihood
  Vector mean_;
  Vector new_mean_;
  Matrix change_;  // in the standard effects
  Matrix predictor_change_;
  Matrix new_rates_;
};

}  // namespace smallarea
