#include "smallarea/math/elementary.hpp"
#include "smallarea/mcmc/moves.hpp"

namespace smallarea {

HyperMove::HyperMove(Position& position, HyperProposal proposal)
    : position_(position),
      proposal_(std::move(proposal)),
      step_(kTuning.jumps.first_step, kTuning.jumps.largest_step, kTuning.jumps.step_acceptance) {}

Vector HyperMove::dispersed_start() {
  const auto& [centre, axes] = proposal_.mode();
  Vector offset(centre.size());
  position_.random.fill_normal(offset);
  return centre + (2 * axes * offset).cwiseMax(-1).cwiseMin(1);
}

// A proposal with pairs is not antithetic. With one jump, its sds would lag behind all the rest.
void HyperMove::jump() {
  const auto decide = std::bind_front(&Position::try_hyperparameters, &position_);
  jump(decide);
  if (proposal_.has_pairs()) jump(decide);
}

void HyperMove::jump(const std::function<double(const Vector&, double)>& decide) {
  if (is_antithetic_ || proposal_.has_pairs()) {
    proposal_.draw_opposite(position_.hyperparameters(), position_.random, h_, scratch_);
  } else {
    proposal_.draw(position_.random, h_);
  }
  const double back = proposal_.log_density(position_.hyperparameters(), scratch_);
  acceptance_.add(decide(h_, back - proposal_.log_density(h_, scratch_)));
}

void HyperMove::step() {
  h_ = position_.hyperparameters();
  for (const auto& axis : proposal_.mode().axes.colwise()) {
    h_ += step_.value() * position_.random.normal() * axis;
  }
  step_.adapt(position_.try_hyperparameters(h_, 0));
}

ShrinkageMove::ShrinkageMove(Position& position)
    : position_(position), length_(/*size=*/1, /*largest=*/1, kTuning.shrinkage.acceptance) {}

void ShrinkageMove::run(bool is_safeguard) {
  length_.adapt(position_.move_scales(length_.value()));
  if (is_safeguard) position_.move_scales(kTuning.shrinkage.cautious_length * length_.value());
}

ReflectionMove::ReflectionMove(Position& position)
    : position_(position),
      anchor_(position.approximation.mode.centre[0]),
      precision_(2 / lane::square(position.approximation.mode.axes(0, 0))),
      least_precision_(precision_ / 8) {}

double ReflectionMove::log_density(double coordinate) {
  h_[0] = coordinate;
  return position_.log_density_at(h_);
}

// The present state is a third point, and so gives the curvature.
void ReflectionMove::adapt(double below, double above) {
  const double here = position_.hyperparameters()[0];
  const double offset = (here - anchor_) * std::sqrt(precision_);
  const double height = position_.log_weight() + position_.current.remainder;
  const double chord = (below + above + offset * (above - below)) / 2;
  const double ratio = 2 * (height - chord) / (1 - offset * offset);
  const double gain = std::max(1 / (1 + updates_++ / 8), 0.05) / 2;
  if (std::isfinite(ratio)) precision_ *= std::lerp(1, std::clamp(ratio, 0.25, 4.0), gain);
  precision_ = std::max(precision_, least_precision_);
  anchor_ = std::lerp(anchor_, here, gain);
}

void ReflectionMove::run() {
  h_ = position_.hyperparameters();
  const double here = h_[0];
  const double sd = 1 / std::sqrt(precision_);
  const double below = log_density(anchor_ - sd);
  const double above = log_density(anchor_ + sd);
  const double shift = std::isfinite(above - below) ? (above - below) / 2 : 0;
  const double centre = anchor_ + sd * std::clamp(shift, -kTuning.jumps.longest_reflection,
                                                  kTuning.jumps.longest_reflection);
  if (adapting_) adapt(below, above);

  const double from = (here - centre) / sd;
  const double to = kTuning.jumps.reflection * from +
                    std::sqrt(1 - kTuning.jumps.reflection * kTuning.jumps.reflection) *
                        position_.random.normal();
  h_[0] = centre + sd * to;
  const double log_proposal_ratio = (to * to - from * from) / 2;
  acceptance_.add(position_.try_hyperparameters(h_, log_proposal_ratio));
}

}  // namespace smallarea
