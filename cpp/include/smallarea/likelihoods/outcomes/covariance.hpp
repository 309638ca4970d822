// The covariance of one row's own effects, across outcomes and periods.
//
// Each period adds an independent vector to the effects of the one before. That vector has an sd
// per outcome, and a correlation matrix with the LKJ prior of shape 2, built from partial
// correlations. A period's coordinates h are those of its sds, and then of those.
#pragma once

#include <vector>

#include "smallarea/effects/parameter.hpp"
#include "smallarea/math/types.hpp"

namespace smallarea {

class OutcomeCovariance {
 public:
  // There is a prior for each outcome's sd, period after period.
  OutcomeCovariance(Index outcomes, std::vector<ScalePrior> priors);

  [[nodiscard]] Index size() const { return std::ssize(priors_); }
  [[nodiscard]] Index outcomes() const { return outcomes_; }
  [[nodiscard]] Index periods() const { return size() / outcomes_; }
  [[nodiscard]] Index coordinate_count() const { return periods() * per_period(); }
  [[nodiscard]] std::vector<Index> sd_coordinates() const;
  [[nodiscard]] Vector start() const;

  // Writes the lower Cholesky factor, and returns log p(h) up to a constant.
  double root(const double* h, Matrix& lower) const;
  // Writes the gradient in h of log p(h), plus a function with that gradient in the factor.
  void pull_back(const double* h, const Matrix& root_gradient, double* out) const;
  // Of -log p(h), along coordinate j.
  [[nodiscard]] double prior_curvature(const double* h, Index j) const;
  // For each period: the sds, and then the correlations below the diagonal, row by row.
  void report(const double* h, double* out) const;

 private:
  [[nodiscard]] Index per_period() const { return outcomes_ * (outcomes_ + 1) / 2; }
  // One row of the factor of what a period adds, from that period's coordinates.
  double root_row(Index period, Index row, const double* h, Vector& out) const;

  Index outcomes_;
  std::vector<ScalePrior> priors_;
};

}  // namespace smallarea
