#include "smallarea/sampler/state.hpp"

#include <cmath>
#include <utility>

#include "smallarea/sampler/tuning.hpp"

namespace smallarea {

State::State(const Approximation& approximation, const Random& random, const Control& control)
    : Position(
          random,
          approximation.gaussian->shared_count() +
              (approximation.gaussian->basis() != nullptr ? approximation.gaussian->sites() : 0)),
      approximation(approximation),
      gaussian(*approximation.gaussian),
      control(control),
      factor(std::make_unique<Factor>(gaussian)),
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

double State::remainder_at(const Factor& at, Vector& shared) {
  control.stop_if_cancelled();
  passes += 2;  // with the one that made the factor
  at.colour(z.data(), shared);
  double remainder = 0;
  for (const Span tile : gaussian.tiles()) {
    sites.load(tile, at.site_sd(), shared);
    sites.place(site_z(tile), values);
    remainder += sites.score(values);
  }
  return remainder;
}

double State::swap_in(const Vector& h) {
  if (!other_) other_ = std::make_unique<Factor>(gaussian);
  control.stop_if_cancelled();
  ++passes;
  std::swap(factor, other_);
  return factor->update(h) - other_->log_marginal();
}

double State::try_hyperparameters(const Vector& h, double log_proposal_ratio) {
  double log_ratio = swap_in(h) + log_proposal_ratio;
  if (!std::isfinite(log_ratio)) {
    swap_back();
    return 0;
  }
  if (!approximation.is_exact) {
    evaluate(z, proposed_);
    log_ratio += proposed_.remainder - current.remainder;
  }
  if (random.accepts(log_ratio)) {
    std::swap(current, proposed_);
  } else {
    swap_back();
  }
  return acceptance_chance(log_ratio);
}

}  // namespace smallarea
