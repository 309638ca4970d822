#include "smallarea/sampler/hyper_move.hpp"

namespace smallarea {

HyperMove::HyperMove(State& state)
    : state_(state),
      proposal_(state.approximation.proposal),
      factor_(std::make_unique<Factor>(state.gaussian)),
      walk_step_(/*size=*/1.5, /*largest=*/20, /*target=*/0.35) {}

void HyperMove::jump() {
  proposal_.draw(state_.random, h_);
  const double back = proposal_.log_density(state_.factor->hyperparameters(), scratch_);
  acceptance_.add(try_move(back - proposal_.log_density(h_, scratch_)));
}

void HyperMove::walk() {
  h_ = state_.factor->hyperparameters();
  for (const auto& axis : proposal_.mode().axes.colwise()) {
    h_ += walk_step_.value() * state_.random.normal() * axis;
  }
  walk_step_.adapt(try_move(0));
}

double HyperMove::try_move(double log_proposal_ratio) {
  return state_.try_hyperparameters(h_, log_proposal_ratio, factor_, evaluation_);
}

}  // namespace smallarea
