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
  // Returns the `first` parameters, and then those of each effect.
  [[nodiscard]] Parameters parameters_after(Parameters first) const;
  // The posterior of h can have a far arm if some parameter is not a scale, or if an effect has
  // several.
  [[nodiscard]] bool has_correlation() const;

  // Its mean, and the entries of one triangle of its precision Q(h).
  [[nodiscard]] Vector prior_mean() const;
  [[nodiscard]] std::vector<DesignMatrix::Entry> precision_entries() const;
  // Writes their values, and adds log p(h) + log det(Q) / 2 to `log_density`, up to a constant.
  // If that is not finite, the values must not be used.
  double fill_precision(const double* h, double log_density, std::vector<double>& values) const;
};

}  // namespace smallarea
