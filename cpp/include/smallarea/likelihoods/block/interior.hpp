// One chain's effects of the blocks inside the sites, and their updates.
#pragma once

#include "smallarea/likelihoods/block/tile.hpp"
#include "smallarea/likelihoods/block/walk.hpp"
#include "smallarea/sampler/approximation.hpp"
#include "smallarea/sampler/interior.hpp"
#include "smallarea/sampler/site_mixture.hpp"

namespace smallarea {

class BlockInterior final : public Interior {
 public:
  BlockInterior(const Linearisation& linearisation, const Approximation& approximation,
                Random& random);

  void load(Span tile, double site_sd, const Vector& shared) override;
  void evaluate(const double* predictor, double* terms, double* slope) override;
  void add_gradient(Vector& shared_gradient) override;
  void redraw(Effort effort, Random& random, double* predictor) override;
  void stop_adapting() override { adapting_ = false; }
  [[nodiscard]] Index hard_sites() const override;

  // How many steps each site's walk has: one at first.
  Indices& walks() { return walks_; }

  [[nodiscard]] const Gathering& gathering() const { return gathering_; }
  [[nodiscard]] const Vector& sampling_variance() const { return walk_variance_; }
  // Sets the loaded tile's state, and writes its predictors, from the log values of all rows.
  void adopt(const Vector& log_value, double* predictor);

  // As of the last `redraw`: the log of each site's rate, and of each row's part of it.
  [[nodiscard]] const BlockSites& sites() const { return sites_; }
  [[nodiscard]] const Vector& log_rate() const { return log_rate_; }
  [[nodiscard]] const Vector& log_value() const { return log_value_; }

 private:
  [[nodiscard]] Deviates held_deviates();
  [[nodiscard]] bool accepts_under(Index site, double rate) const;
  // Offers every site of the tile a new predictor and new deviates.
  void propose(Random& random, double* predictor);
  void walk(bool everywhere, Random& random, double* predictor);

  const BlockSites& sites_;
  const Gathering& gathering_;
  const Vector& precision_;
  BlockTile tile_;
  SiteMixture mixture_;
  BlockWalk walk_;
  Vector walk_variance_;  // the sampling variance, where that is known
  Vector high_below_;     // the prior mean below which the direct estimate counts as high
  Indices walks_;
  bool adapting_ = true;

  // Of all the sites, or of all their rows.
  Vector deviate_;
  Vector deviate_sum_;
  Vector deviate_mean_;
  Vector log_rate_;
  Vector log_value_;
  Vector offers_;
  Vector acceptances_;

  // Of one tile.
  Placement held_;
  Placement offered_;
  Vector held_weight_;  // logs of the prior over the mixture
  Vector offered_weight_;
  Vector offered_predictor_;
  Vector offered_deviate_;
  Vector offered_sum_;
  Vector offered_mean_;
  Vector threshold_;
  Vector scratch_;
  Vector centre_;
};

}  // namespace smallarea
