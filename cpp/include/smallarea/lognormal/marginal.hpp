// The marginal model of the direct totals: mean m, and covariance W = V + U.
//
// U is a diagonal plus Z Z', so W = R + Z Z' with R block diagonal, and is never formed.
#pragma once

#include <vector>

#include "smallarea/lognormal/moments.hpp"

namespace smallarea {

struct DirectTotals {
  Indices observation;  // each block's, or -1
  Vector value;
  Vector variance;
  std::vector<Matrix> correlations;  // among consecutive observations; none if independent
};

// Observations whose sampling errors are correlated, with their part of V.
struct ErrorBlock {
  Index first;
  Matrix covariance;
};

class MarginalModel {
 public:
  MarginalModel(LogNormalMoments blocks, const DirectTotals& direct);

  [[nodiscard]] const Vector& block_means() const { return blocks_.mean; }
  [[nodiscard]] const Vector& mean() const { return mean_; }
  [[nodiscard]] Vector residual() const { return direct_ - mean_; }
  [[nodiscard]] Vector model_variance() const;
  // The covariance of the blocks with the observations' totals, times `values`.
  [[nodiscard]] Matrix block_covariance_times(const Matrix& values) const;
  // W^-1 values, by Woodbury's identity.
  [[nodiscard]] Matrix solve(const Matrix& values) const;
  // Each block's best linear predictor. It can be negative.
  [[nodiscard]] Vector quasi_likelihood() const;

  [[nodiscard]] const std::vector<ErrorBlock>& errors() const { return errors_; }
  [[nodiscard]] Matrix own_and_errors(const ErrorBlock& block) const;  // its part of R
  [[nodiscard]] const SparseMatrix& loadings() const { return loadings_; }

 private:
  LogNormalMoments blocks_;
  SparseMatrix members_;  // (observation, block)
  Vector direct_;
  Vector mean_;
  Vector own_;
  SparseMatrix loadings_;
  std::vector<ErrorBlock> errors_;
};

}  // namespace smallarea
