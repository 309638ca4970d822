// The interface of a likelihood: a function of one linear predictor per site.
#pragma once

#include <memory>

#include "smallarea/effects/parameter.hpp"
#include "smallarea/math/block_diagonal.hpp"
#include "smallarea/math/types.hpp"

namespace smallarea {

class Interior;
class Random;
struct Approximation;

// Chains share one likelihood, so its methods must be safe to call from several threads.
// Arrays passed with a `tile` hold that tile's sites only.
class Likelihood {
 public:
  virtual ~Likelihood() = default;

  [[nodiscard]] virtual Index sites() const = 0;
  // A predictor near each site's own data, at which the likelihood is positive.
  [[nodiscard]] virtual Vector start() const = 0;
  // Each site's Fisher information about its predictor, taken alone. It affects speed only...
  [[nodiscard]] virtual Vector information(const Vector& predictor) const = 0;
  // ...unless this is true: `start` is then normal about the predictor, with that precision.
  [[nodiscard]] virtual bool is_gaussian() const { return false; }

  // Writes terms that sum to the log-likelihood (-inf or NaN where it is zero), and its gradient.
  virtual void evaluate(Span tile, const double* predictor, double* terms, double* slope) const = 0;

  // The likelihood of the `chosen` sites in that order, each taken alone.
  [[nodiscard]] virtual std::shared_ptr<const Likelihood> select(const Indices& chosen) const = 0;

  // Sites that hold further unknowns give each chain an `Interior`, which has the true likelihood.
  // `evaluate` then need only be near it.
  [[nodiscard]] virtual bool has_interior() const { return false; }
  [[nodiscard]] virtual std::unique_ptr<Interior> interior(const Approximation& approximation,
                                                           Random& random) const;

  // Likelihoods whose sites are not independent override the last two. No tile splits a block.
  [[nodiscard]] virtual const BlockDiagonal* error_correlation() const { return nullptr; }
  // Site by site, takes the proposal if it raises the log-likelihood by more than the threshold.
  virtual void accept_in_turn(Span tile, const double* proposal, const double* threshold,
                              double* predictor) const;

  Parameters parameters;
};

}  // namespace smallarea
