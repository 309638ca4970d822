#include "smallarea/sampler/reflection_move.hpp"

#include <algorithm>
#include <cmath>

#include "smallarea/math/elementary.hpp"

namespace smallarea {
namespace {

// The correlation of the proposal with the present value.
constexpr double kRelaxation = -0.92;
constexpr double kLongestShift = 6;  // in standard deviations

}  // namespace

ReflectionMove::ReflectionMove(State& state)
    : state_(state),
      factor_(std::make_unique<Factor>(state.gaussian)),
      anchor_(state.approximation.proposal.mode().centre[0]),
      precision_(2 / lane::square(state.approximation.proposal.mode().axes(0, 0))),
      least_precision_(precision_ / 8) {}

double ReflectionMove::log_density(double position) {
  h_[0] = position;
  const double log_marginal = factor_->update(h_);
  if (!std::isfinite(log_marginal)) return -kInfinity;
  return log_marginal + state_.remainder_at(*factor_, evaluation_.shared);
}

// The present state is a third point, and so gives the curvature.
void ReflectionMove::adapt(double below, double above) {
  const double here = state_.factor->hyperparameters()[0];
  const double offset = (here - anchor_) * std::sqrt(precision_);
  const double height = state_.factor->log_marginal() + state_.current.remainder;
  const double chord = (below + above + offset * (above - below)) / 2;
  const double ratio = 2 * (height - chord) / (1 - offset * offset);
  const double gain = std::max(1 / (1 + updates_++ / 8), 0.05) / 2;
  if (std::isfinite(ratio)) precision_ *= std::lerp(1, std::clamp(ratio, 0.25, 4.0), gain);
  precision_ = std::max(precision_, least_precision_);
  anchor_ = std::lerp(anchor_, here, gain);
}

void ReflectionMove::run() {
  h_ = state_.factor->hyperparameters();
  const double here = h_[0];
  const double sd = 1 / std::sqrt(precision_);
  const double below = log_density(anchor_ - sd);
  const double above = log_density(anchor_ + sd);
  const double shift = std::isfinite(above - below) ? (above - below) / 2 : 0;
  const double centre = anchor_ + sd * std::clamp(shift, -kLongestShift, kLongestShift);
  if (adapting_) adapt(below, above);

  const double from = (here - centre) / sd;
  const double to =
      kRelaxation * from + std::sqrt(1 - kRelaxation * kRelaxation) * state_.random.normal();
  h_[0] = centre + sd * to;
  const double log_proposal_ratio = (to * to - from * from) / 2;
  acceptance_.add(state_.try_hyperparameters(h_, log_proposal_ratio));
}

}  // namespace smallarea
