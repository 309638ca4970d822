#include "smallarea/sampler/state.hpp"

namespace smallarea {

State::State(const Approximation& approximation, const Random& random, const Control& control)
    : approximation(approximation),
      gaussian(*approximation.gaussian),
      control(control),
      random(random),
      factor(std::make_unique<Factor>(gaussian)),
      z(gaussian.shared_count() + (sites_are_correlated() ? gaussian.sites() : 0)),
      fixed_z(sites_are_correlated() ? 0 : gaussian.sites()),
      predictor(gaussian.sites()),
      interior(gaussian.model().likelihood->interior(approximation, this->random)),
      sites(gaussian, interior.get()),
      values(gaussian.longest_tile()),
      shared_gradient_(gaussian.shared_count()) {}

void State::evaluate(const Factor& at, const Vector& moving_z, Evaluation& out) {
  at.colour(moving_z.data(), out.shared);
  const double* all_site_z =
      sites_are_correlated() ? moving_z.data() + gaussian.shared_count() : fixed_z.data();
  pass(at, out, [&](Span tile) {
    sites.place(all_site_z + tile.first, values);
    return sites.score(values);
  });
}

}  // namespace smallarea
