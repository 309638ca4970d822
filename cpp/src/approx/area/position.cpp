// A chain's position under the approximation by area, and its moves of the area effects.

#include "smallarea/approx/area.hpp"

namespace smallarea {

AreaPosition::AreaPosition(const AreaApproximation& approximation, const Random& random,
                           const Control& control)
    : Position(approximation,
               approximation.gaussian->shared_count() +
                   (approximation.gaussian->is_correlated() ? approximation.order.size() : 0),
               random, control),
      gaussian_(*approximation.gaussian),
      quantiles_(gaussian_.model().tails() != nullptr ? gaussian_.areas() : 0),
      factor_(std::make_unique<AreaFactor>(gaussian_, &quantiles_, &scales)),
      fixed_z_(Vector::Zero(is_correlated() ? 0 : gaussian_.areas())),
      tile_(gaussian_),
      values_(gaussian_.longest_tile()),
      spare_(approximation.is_level
                 ? nullptr
                 : std::make_unique<AreaFactor>(gaussian_, &quantiles_, &scales)),
      has_area_effects_(gaussian_.model().has_area_effects()),
      hard_areas_(approximation.is_exact ? 0 : approximation.hard_areas),
      fits_(approximation.fits),
      mixture_(fits_, gaussian_.longest_tile(), kTuning.areas.fitted_share),
      scale_mixture_(fits_, gaussian_.longest_tile(), kTuning.areas.fitted_share_with_scale),
      predictor_(gaussian_.areas()),
      shared_gradient_(gaussian_.shared_count()),
      proposal_(gaussian_.longest_tile()),
      normal_(gaussian_.longest_tile()),
      threshold_(normal_.size()),
      scratch_(normal_.size()) {
  this->random.fill_uniform(quantiles_.data(), quantiles_.size());
  settings.adaptation = std::clamp(kTuning.areas.adaptation_work / gaussian_.areas(),
                                   settings.adaptation, settings.refit_length);
  settings.refit_length = settings.adaptation;
  settings.least_antithetic_acceptance = kTuning.jumps.poor_acceptance;
  settings.may_join_moves = has_area_effects_;
  const bool ignores_correlation = is_correlated() && gaussian_.basis() == nullptr;
  if (!has_area_effects_ || ignores_correlation) settings.hamiltonian = kLongRuns;
}

void AreaPosition::set_hyperparameters(const Vector& h) {
  ++passes;
  factor_->update(h);
}

void AreaPosition::evaluate(const Vector& moving_z, Evaluation& out) {
  factor_->unwhiten(moving_z.data(), out.shared);
  const double* all_area_z =
      is_correlated() ? moving_z.data() + gaussian_.shared_count() : fixed_z_.data();
  pass(out, [&](Span tile) {
    tile_.place(all_area_z + tile.first, values_);
    return tile_.score(values_);
  });
}

double AreaPosition::remainder_alone() {
  ++passes;
  factor_->unwhiten(z.data(), proposed_.shared);
  double remainder = -factor_->expected_remainder();
  for (const Span tile : gaussian_.tiles()) {
    tile_.load(tile, *factor_, proposed_.shared);
    tile_.place(area_z(tile), values_);
    remainder += tile_.score(values_);
  }
  return remainder;
}

void AreaPosition::start() {
  random.fill_normal(z);
  if (!approximation.is_level) random.fill_normal(fixed_z_);  // `start_areas` gives a level its own
  if (approximation.is_exact) return;
  if (has_area_effects_) {
    factor_->unwhiten(z.data(), current.shared);
    start_areas();
    return;
  }
  // No area can be moved alone into the link's range, so the start is drawn in towards the mean.
  fixed_z_.setZero();
  for (Index k = 0; k < kTuning.areas.starting_halvings; ++k, z /= 2) {
    evaluate(z, current);
    if (std::isfinite(current.remainder)) return;
  }
}

void AreaPosition::finish_draw() {
  if (approximation.is_exact) {
    random.refresh_normal(z.data(), gaussian_.shared_count(), kTuning.schedule.antithetic);
    factor_->unwhiten(z.data(), current.shared);
  }
  if (approximation.is_exact || !has_area_effects_) draw_exactly();
}

void AreaPosition::draw_exactly() {
  ++passes;
  for (const Span tile : gaussian_.tiles()) {
    tile_.load(tile, *factor_, current.shared);
    double* deviates = approximation.is_exact ? area_z(tile) : normal_.data();
    if (approximation.is_exact) {
      random.refresh_normal(deviates, tile.count, correlation_);
    } else {
      random.fill_normal(deviates, tile.count);
    }
    tile_.place(deviates, proposal_);
    predictor_.segment(tile.first, tile.count) = proposal_.predictor.head(tile.count);
  }
}

void AreaPosition::start_areas() {
  draw_exactly();
  const auto alone = factor_->likelihood()->select(first_indices(gaussian_.areas()));
  update_areas([&](Span tile) {
    const double* drawn = predictor_.data() + tile.first;
    const double* safe = fits_.own_data.value.data() + tile.first;
    alone->evaluate(tile, drawn, scratch_.data(), values_.slope.data());
    for (Index i = 0; i < tile.count; ++i) {
      values_.predictor[i] = std::isfinite(scratch_[i]) ? drawn[i] : safe[i];
    }
    tile_.whiten(values_, area_z(tile));
    return tile_.score(values_);
  });
}

// Every area is proposed from the Gaussian model, and the hard ones from their mixtures too.
void AreaPosition::make_own_moves(Sweep sweep) {
  const bool has_tails = quantiles_.size() > 0;
  if (has_tails) move_scales();
  if (approximation.is_exact || !has_area_effects_) return;
  const Index hard_areas = sweep.is_safeguard ? gaussian_.areas() : hard_areas_;
  const bool is_wide = sweep.number % kTuning.areas.widening_period == 0;
  const double widening = is_wide ? kTuning.areas.rare_widening : kTuning.areas.usual_widening;
  factor_->refresh(fits_);
  update_areas([&](Span tile) {
    if (has_tails) {
      values_.predictor.head(tile.count) = predictor_.segment(tile.first, tile.count);
      tile_.whiten(values_, area_z(tile));
    } else {
      tile_.place(area_z(tile), values_);
    }
    if (tile.first < hard_areas) {
      propose_from_mixture({tile.first, std::min(tile.count, hard_areas - tile.first)});
      tile_.whiten(values_, area_z(tile));
    }
    const double remainder = tile_.score(values_);
    return is_correlated() ? remainder : propose_from_gaussian(tile, widening);
  });
}

void AreaPosition::propose_from_mixture(Span areas) {
  scratch_.head(areas.count) =
      area_sd() * Eigen::Map<const Vector>(factor_->scales().of(areas), areas.count);
  mixture_.load(areas, tile_.prior_mean(), scratch_.data());
  double* held = values_.predictor.data();
  double* offered = proposal_.predictor.data();
  for (int round = 0; round < kTuning.areas.mixture_proposals; ++round) {
    random.fill_uniform(scratch_.data(), areas.count);
    random.fill_normal(normal_.data(), areas.count);
    mixture_.place(scratch_.data(), normal_.data(), offered);
    random.fill_log_uniform(threshold_.data(), areas.count);
    mixture_.log_weight(held, scratch_.data());
    threshold_.head(areas.count) += scratch_.head(areas.count);
    mixture_.log_weight(offered, scratch_.data());
    threshold_.head(areas.count) -= scratch_.head(areas.count);
    factor_->likelihood()->accept_in_turn(areas, offered, threshold_.data(), held);
  }
}

double AreaPosition::propose_from_gaussian(Span tile, double widening) {
  random.fill_normal(normal_.data(), tile.count);
  vector_for(tile.count, [correlation = correlation_, z = area_z(tile), out = normal_.data(),
                          spread = widening * std::sqrt(1 - correlation_ * correlation_)](Index i) {
    out[i] = correlation * z[i] + spread * out[i];
  });
  const double tail_credit = (1 - 1 / (widening * widening)) / 2;
  tile_.place(normal_.data(), proposal_);
  tile_.score(proposal_);
  random.fill_log_uniform(threshold_.data(), tile.count);
  AreaValues& held = values_;
  return vector_sum(tile.count,
                    [=, threshold = threshold_.data(), z = area_z(tile), new_z = normal_.data(),
                     predictor = held.predictor.data(), new_predictor = proposal_.predictor.data(),
                     remainder = held.remainder.data(), new_remainder = proposal_.remainder.data(),
                     slope = held.slope.data(), new_slope = proposal_.slope.data()](Index i) {
                      const double credit = tail_credit * (z[i] * z[i] - new_z[i] * new_z[i]);
                      const bool accepted = new_remainder[i] - remainder[i] + credit > threshold[i];
                      z[i] = lane::choose(accepted, new_z[i], z[i]);
                      predictor[i] = lane::choose(accepted, new_predictor[i], predictor[i]);
                      slope[i] = lane::choose(accepted, new_slope[i], slope[i]);
                      return lane::choose(accepted, new_remainder[i], remainder[i]);
                    });
}

}  // namespace smallarea
