#include "smallarea/sampler/hyper_move.hpp"

namespace smallarea {

namespace {

constexpr Index kMostRefits = 2;

}  // namespace

HyperMove::HyperMove(Position& state, HyperProposal proposal)
    : state_(state),
      proposal_(std::move(proposal)),
      walk_step_(/*size=*/1.5, /*largest=*/20, /*target=*/0.35) {}

Vector HyperMove::dispersed_start() {
  const auto& [centre, axes] = proposal_.mode();
  Vector offset(centre.size());
  state_.random.fill_normal(offset);
  return centre + (2 * axes * offset).cwiseMax(-1).cwiseMin(1);
}

void HyperMove::jump() { jump(std::bind_front(&Position::try_hyperparameters, &state_)); }

void HyperMove::jump(const std::function<double(const Vector&, double)>& decide) {
  if (is_antithetic_) {
    proposal_.draw_opposite(state_.hyperparameters(), state_.random, h_, scratch_);
  } else {
    proposal_.draw(state_.random, h_);
  }
  const double back = proposal_.log_density(state_.hyperparameters(), scratch_);
  acceptance_.add(decide(h_, back - proposal_.log_density(h_, scratch_)));
}

void HyperMove::walk() {
  h_ = state_.hyperparameters();
  for (const auto& axis : proposal_.mode().axes.colwise()) {
    h_ += walk_step_.value() * state_.random.normal() * axis;
  }
  walk_step_.adapt(state_.try_hyperparameters(h_, 0));
}

void HyperMove::refit_while_poor(Matrix draws, const std::function<Matrix()>& run) {
  for (Index k = 0; take_acceptance() < kPoorAcceptance && k < kMostRefits; ++k) {
    proposal_ = proposal_.refitted_to(draws);
    draws = run();
  }
}

}  // namespace smallarea
