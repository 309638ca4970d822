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
  state_.control.stop_if_cancelled();
  ++state_.passes;
  double log_ratio = factor_->update(h_) - state_.factor->log_marginal() + log_proposal_ratio;
  if (!std::isfinite(log_ratio)) return 0;
  if (!state_.approximation.is_exact) {
    state_.evaluate(*factor_, state_.z, evaluation_);
    log_ratio += evaluation_.remainder - state_.current.remainder;
  }
  if (state_.random.accepts(log_ratio)) {
    std::swap(state_.factor, factor_);
    std::swap(state_.current, evaluation_);
  }
  return acceptance_chance(log_ratio);
}

}  // namespace smallarea
