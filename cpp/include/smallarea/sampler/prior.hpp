// The normal prior of the coefficients and then each effect, given the effects' hyperparameters.
#pragma once

#include <memory>
#include <vector>

#include "smallarea/effects/effect.hpp"

namespace smallarea {

struct Prior {
  Vector coefficient_mean;
  SparseMatrix coefficient_precision;  // zero along flat directions
  std::vector<std::shared_ptr<const Effect>> effects;

  void validate_for(Index unknowns) const;
  [[nodiscard]] Index effect_hyperparameter_count() const;
  [[nodiscard]] bool has_correlation() const;
  void report_effects(const double* h, double* out) const;

  // Its mean, and the entries of one triangle of its precision Q(h).
  [[nodiscard]] Vector prior_mean() const;
  [[nodiscard]] std::vector<Design::Entry> precision_entries() const;
  // Writes their values, and adds log p(h) + log det(Q) / 2 to `log_density`, up to a constant.
  // If that is not finite, the values must not be used.
  double fill_precision(const double* h, double log_density, std::vector<double>& values) const;
};

}  // namespace smallarea
