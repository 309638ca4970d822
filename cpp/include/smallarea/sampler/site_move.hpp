// Updates of the sites' own effects, accepted site by site, so that the acceptance rate does not
// fall as sites are added.
#pragma once

#include "smallarea/sampler/state.hpp"
#include "smallarea/sampler/tuning.hpp"

namespace smallarea {

class SiteMove {
 public:
  explicit SiteMove(State& state);

  // Moves every site under the Gaussian model, with no correction.
  void draw_exactly();
  // The same, but sites where the likelihood is zero start from their own data.
  void initialise();
  // Proposes each site from the Gaussian model, its spread multiplied by `widening`, and the
  // first `hard_sites` from their mixtures too.
  void run(Index hard_sites, double widening);

  // For sites with an interior, which makes the proposals.
  void redraw_interiors(Interior::Effort effort);

  void make_antithetic() { correlation_ = kAntithetic; }

 private:
  void propose_from_mixture(Span sites);
  double propose_from_gaussian(Span tile, double widening);

  State& state_;
  SiteMixture mixture_;
  SiteValues proposal_;
  Vector normal_;
  Vector threshold_;
  Vector scratch_;
  double correlation_ = 0;  // of a site's proposed z with its present one
};

}  // namespace smallarea
