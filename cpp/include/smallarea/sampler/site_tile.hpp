// The sites of one tile, given the shared unknowns and the hyperparameters.
//
// Under the Gaussian model each (rotated) predictor is `centre + spread * z`, z standard normal.
// The "remainder" is the true log-likelihood minus the Gaussian one. Every pass over the data goes
// a tile at a time through this class, and so works in the first-level cache.
#pragma once

#include "smallarea/sampler/gaussian_model.hpp"
#include "smallarea/sampler/interior.hpp"

namespace smallarea {

// One value of a tile's sites.
struct SiteValues {
  explicit SiteValues(Index rows) : predictor(rows), remainder(rows), slope(rows), rotated(rows) {}

  Vector predictor;
  Vector remainder;  // terms that sum to it
  Vector slope;      // its gradient in the rotated predictor
  Vector rotated;    // unused when there is no rotation
};

class SiteTile {
 public:
  explicit SiteTile(const GaussianModel& gaussian, Interior* interior = nullptr);

  void load(Span tile, double site_sd, const Vector& shared);

  // A x, unrotated.
  const double* prior_mean();
  // Fills the predictor from z.
  void place(const double* z, SiteValues& values) const;
  // Finds z from the predictor.
  void whiten(SiteValues& values, double* z) const;
  // After either of those, fills the remainder and its slope, and returns the remainder.
  double score(SiteValues& values);
  // Adds the remainder's gradient in x at fixed z, and writes the one in z if that is wanted.
  void add_gradient(const SiteValues& values, Vector& shared_gradient, double* site_gradient);

 private:
  [[nodiscard]] double* rotated(SiteValues& values) const {
    return basis_ != nullptr ? values.rotated.data() : values.predictor.data();
  }

  const GaussianModel& gaussian_;
  const BlockDiagonal* basis_;
  Interior* interior_;
  Span tile_;
  double site_sd_ = 0;
  Vector mean_;
  Vector centre_;
  Vector root_shrinkage_;  // sqrt(k); the spread is s sqrt(k)
  Vector scratch_;
};

}  // namespace smallarea
