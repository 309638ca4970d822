// A mixture of three normals that covers a site's posterior however skewed or bimodal it is.
//
// The components are the prior, the prior times the fitted pseudo-likelihood, and the prior times
// one centred on the site's own data. The first covers tails where the likelihood is flat, and the
// last a second mode at an outlying estimate.
#pragma once

#include "smallarea/sampler/gaussian_model.hpp"

namespace smallarea {

// The two pseudo-likelihoods of each site taken alone, never rotated.
struct SiteFits {
  PseudoData fitted;
  PseudoData own_data;
};

class SiteMixture {
 public:
  static constexpr Index kPrior = 0;
  static constexpr Index kFitted = 1;
  static constexpr Index kOwnData = 2;

  // The fitted component has `fitted_share` of the mass, and the others halve the rest.
  SiteMixture(const SiteFits& fits, Index longest_tile, double fitted_share);

  void load(Span tile, const double* prior_mean, const double* prior_sd);

  [[nodiscard]] double share(Index component) const {
    return component == kFitted ? fitted_share_ : (1 - fitted_share_) / 2;
  }
  [[nodiscard]] const double* mean(Index component) const { return mean_.col(component).data(); }
  [[nodiscard]] const double* sd(Index component) const { return sd_.col(component).data(); }

  // Draws, from one uniform and one standard normal per site.
  void place(const double* uniform, const double* normal, double* predictor) const;
  // log(prior density / mixture density)
  void log_weight(const double* predictor, double* out) const;

 private:
  const SiteFits& fits_;
  double fitted_share_;
  Index count_ = 0;
  Matrix mean_;
  Matrix sd_;
  Matrix inverse_sd_;
};

}  // namespace smallarea
