// The blocks of one tile of sites, given the shared unknowns and the hyperparameters.
//
// A site's effects are free deviates, moved along w until they agree with its predictor. Adding
// one amount to them all leaves the gap as it is, so the shear that takes a share k of the gap off
// every effect has a unit Jacobian. With k near one the predictor fixes the total, which precise
// data need; with k near zero the prior is untouched, which weak data need. In between,
// k = s^2 H / (n + s^2 H) is best for n blocks whose log total has the precision H.
#pragma once

#include <vector>

#include "smallarea/likelihoods/block/linearised.hpp"

namespace smallarea {

// Standard normal deviates of a tile's blocks, with each site's plain and weighted sums of them.
struct Deviates {
  double* value;
  double* sum;
  double* mean;
};

// What follows from a tile's predictors and deviates. Each has one value per site.
struct Placement {
  explicit Placement(Index sites)
      : lean(sites), gap(sites), effect_sum(sites), log_rate(sites), log_prior_ratio(sites) {}

  Vector lean;  // the multiple of the lever that is added to s times the deviates
  Vector gap;
  Vector effect_sum;  // before the shear
  Vector log_rate;
  Vector log_prior_ratio;  // of the effects after the shear to those before
};

class BlockTile {
 public:
  // `precision` is that of each predictor's pseudo-likelihood.
  BlockTile(const Linearisation& linearisation, const Vector& precision,
            const std::vector<Span>& tiles);

  void load(Span tile, double site_sd, const Vector& shared);
  void draw(Random& random, Deviates out) const;
  // Cost: one exponential per block.
  void place(const double* predictor, Deviates deviates, Placement& out);

  // After `place`: turns the likelihood's slope in the log rates into the slope, in the
  // predictors, of the likelihood times the prior ratio...
  void chain_slope(const Placement& placed, double* slope);
  // ...and then adds its gradient in x at fixed predictors.
  void add_gradient(Vector& shared_gradient);

  // The log of each block's part of its site's rate.
  void log_values(const Placement& placed, Deviates deviates, double* out);
  // Those of one site when its effects are zero; `site` counts from the start of the tile.
  void centres(Index site, double* out) const;
  // The inverse of `place` for that site, from its `effects`. Returns its predictor.
  double adopt(Index site, const double* effects, double log_rate, Deviates out) const;

  [[nodiscard]] Span tile() const { return tile_; }
  [[nodiscard]] Span rows() const { return rows_; }
  // The rows of that site, from the start of the tile.
  [[nodiscard]] Span rows(Index site) const {
    const Span span = segments_.rows(tile_.first + site);
    return {span.first - rows_.first, span.count};
  }
  [[nodiscard]] double site_sd() const { return site_sd_; }
  [[nodiscard]] const double* prior_mean() const { return prior_mean_.data(); }
  [[nodiscard]] Index most_sites() const { return common_.size(); }
  [[nodiscard]] Index most_rows() const { return base_.size(); }

 private:
  const Linearisation& line_;
  const Segments& segments_;
  Vector member_count_;
  Vector precision_;  // of the log rate
  Span tile_;
  Span rows_;
  double site_sd_ = 0;

  // Per site.
  Vector common_;
  Vector varying_mean_;
  Vector prior_mean_;
  Vector shear_;  // k / s
  Vector total_;
  Vector lever_total_;
  Vector gap_slope_;
  Vector mean_slope_;
  // Per block.
  Vector base_;
  Vector value_;
  Vector scratch_;
};

}  // namespace smallarea
