// Direct estimates whose sampling errors are correlated within blocks of consecutive areas.
#pragma once

#include <vector>

#include "smallarea/likelihoods/area.hpp"

namespace smallarea {

class CorrelatedAreaLikelihood final : public AreaLikelihood {
 public:
  CorrelatedAreaLikelihood(Link link, Vector direct, const Vector& variance,
                           const std::vector<Matrix>& correlations);

  void evaluate(Span tile, const double* predictor, double* terms, double* slope) const override;
  [[nodiscard]] const BlockDiagonal* error_correlation() const override { return &correlation_; }
  void accept_in_turn(Span tile, const double* proposal, const double* threshold,
                      double* predictor) const override;

 private:
  BlockDiagonal correlation_;
  BlockDiagonal inverse_correlation_;
};

}  // namespace smallarea
