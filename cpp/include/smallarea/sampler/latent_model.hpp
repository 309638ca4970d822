// What the sampler is given. The predictor of site i is a_i' x + s e_i, with e_i ~ N(0, 1).
//
// x holds the coefficients and then each effect: the "shared" unknowns. The hyperparameters h are
// the coordinate of the sites' own standard deviation s, and then those of each effect.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "smallarea/effects/effect.hpp"
#include "smallarea/effects/scale_prior.hpp"
#include "smallarea/likelihoods/likelihood.hpp"

namespace smallarea {

struct LatentModel {
  std::shared_ptr<const Likelihood> likelihood;
  SparseMatrix design;
  Vector coefficient_mean;
  SparseMatrix coefficient_precision;  // zero along flat directions
  ScalePrior site_prior;
  std::vector<std::shared_ptr<const Effect>> effects;
  // If set, h and the coefficients are given and not sampled, and this is a typical h.
  std::optional<Vector> given = std::nullopt;

  void validate() const;
  // All but the likelihood.
  void validate_columns() const;
  [[nodiscard]] Index hyperparameter_count() const;
  [[nodiscard]] double site_sd(const Vector& h) const { return site_prior.sd(h[0]); }
  void report_hyperparameters(const Vector& h, double* out) const;

  // The prior of x: its mean, and the entries of one triangle of its precision Q(h).
  [[nodiscard]] Vector prior_mean() const;
  [[nodiscard]] std::vector<Design::Entry> precision_entries() const;
  // Writes their values, and returns log p(h) + log det(Q) / 2 up to a constant.
  double fill_precision(const Vector& h, std::vector<double>& values) const;

  // The model of the `chosen` sites in that order, with independent errors.
  [[nodiscard]] LatentModel select(const Indices& chosen) const;
};

}  // namespace smallarea
