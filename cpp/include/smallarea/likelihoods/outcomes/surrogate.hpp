// A Gaussian stand-in for each site's data, and the transport that follows from it.
#pragma once

#include <vector>

#include "smallarea/likelihoods/outcomes/likelihood.hpp"

namespace smallarea {

// Means over some points of the approximate posterior.
struct SiteAverages {
  explicit SiteAverages(const OutcomeSites& sites);
  // Adds the likelihood's last evaluation, with that weight.
  void add(const OutcomeLikelihood& likelihood, double weight);

  // (site, rate)
  Matrix log_mean;
  Matrix gradient;
  Matrix information;
  Matrix share;  // (row, predictor): of its site's total
};

class Surrogate {
 public:
  // It starts at each site's own data.
  explicit Surrogate(const OutcomeSites& sites);

  // Moves that share of the way to the quadratic with the averages' slope and curvature.
  void update(const SiteAverages& averages, double step);
  // At the covariance's coordinates `h`. The first `held` unknowns get no information.
  [[nodiscard]] Transport transport(const double* h, Index held) const;

 private:
  // The site's covariance of its weighted mean effects is the rows' times `overlap`, entry by
  // entry.
  struct Marginal {
    Matrix overlap;
    Matrix precision;  // of the pseudo-observation, with those effects integrated out
  };
  [[nodiscard]] SparseMatrix information(const double* h, const std::vector<Marginal>& marginals,
                                         Index held) const;

  const OutcomeSites& sites_;
  std::vector<Matrix> inverse_correlation_;  // of each site's sampling errors, taken alone
  std::vector<Matrix> precision_;            // in each site's coordinates
  std::vector<Vector> linear_;
  Matrix weight_;  // (row, predictor)
};

}  // namespace smallarea
