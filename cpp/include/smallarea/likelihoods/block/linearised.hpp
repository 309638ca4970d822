// Totals of blocks, as sites of the sampler.
//
// With weights w that sum to one in a site, the log of its rate is
//   origin + sum w_b (a_b' x + s e_b) + gap,
// and the gap is small when w holds the blocks' expected shares. The site's predictor is the sum
// over |w|, which gives it an own effect of sd s like any other site. This class ignores the gap,
// and serves the Gaussian approximation; each chain's `BlockInterior` restores it.
#pragma once

#include <memory>

#include "smallarea/likelihoods/block/gathering.hpp"
#include "smallarea/likelihoods/block/sites.hpp"

namespace smallarea {

// A likelihood of `origin + scale * predictor`.
class ShiftedLikelihood : public Likelihood {
 public:
  ShiftedLikelihood(std::shared_ptr<const Likelihood> inner, Vector origin, Vector scale);

  [[nodiscard]] Index sites() const override { return inner_->sites(); }
  [[nodiscard]] Vector start() const override;
  [[nodiscard]] Vector information(const Vector& predictor) const override;
  void evaluate(Span tile, const double* predictor, double* terms, double* slope) const override;
  [[nodiscard]] std::shared_ptr<const Likelihood> select(const Indices& chosen) const override;
  [[nodiscard]] const BlockDiagonal* error_correlation() const override {
    return inner_->error_correlation();
  }

 private:
  std::shared_ptr<const Likelihood> inner_;
  Vector origin_;
  Vector scale_;
};

struct Linearisation {
  // The origin starts at zero.
  Linearisation(const LatentModel& model, std::shared_ptr<const BlockSites> sites, Vector weight);

  std::shared_ptr<const BlockSites> sites;
  Vector weight;
  Vector length;        // |w| of each site
  Vector lever;         // w / |w|^2: the least change of the effects that adds one to sum w_b e_b
  SparseMatrix design;  // the sampler's, with a row per site
  DesignMatrix varying_mean;
  Gathering gathering;  // only where the effects are not reported
  Vector origin;
};

class BlockLikelihood final : public ShiftedLikelihood {
 public:
  explicit BlockLikelihood(Linearisation linearisation);

  [[nodiscard]] bool has_interior() const override { return true; }
  [[nodiscard]] std::unique_ptr<Interior> interior(const Approximation& approximation,
                                                   Random& random) const override;

 private:
  Linearisation linearisation_;
};

}  // namespace smallarea
