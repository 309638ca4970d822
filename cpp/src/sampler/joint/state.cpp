#include "smallarea/sampler/joint/state.hpp"

#include <cmath>
#include <utility>

#include "smallarea/sampler/tuning.hpp"

namespace smallarea {
namespace {

constexpr double kLeastUncertainty = 0.1;  // of a log sd
constexpr double kSdStep = 2.5;

}  // namespace

JointState::JointState(const JointGaussian& gaussian, const Random& random, const Control& control)
    : Position(random, gaussian.unknowns()),
      model(gaussian.model()),
      private_likelihood(model.likelihood->private_copy()),
      local_move(private_likelihood ? private_likelihood->local_move() : nullptr),
      is_exact(model.likelihood->is_gaussian()),
      control(control),
      factor(std::make_unique<JointFactor>(gaussian)),
      gaussian_(gaussian) {}

void JointState::evaluate(const JointFactor& at, const Vector& moving_z, Evaluation& out) {
  control.stop_if_cancelled();
  ++passes;
  at.colour(moving_z, out.shared);
  const JointLikelihood& likelihood = private_likelihood ? *private_likelihood : *model.likelihood;
  const std::vector<double> values = model.likelihood_values(at.hyperparameters());
  out.remainder = likelihood.evaluate(out.shared, values, gradient_, scratch_);
  out.remainder += at.add_prior(out.shared, gradient_) + moving_z.squaredNorm() / 2;
  at.pull_back(gradient_, out.gradient);
  out.gradient += moving_z;
}

void JointState::move_locally() {
  if (!local_move) return;
  passes += 2;
  Vector x = current.shared;
  local_move->run(x, random);
  Vector moved = z;
  factor->add_leaf_changes(x - current.shared, moved);
  evaluate(moved, proposed_);
  if (!std::isfinite(proposed_.remainder)) return;
  z.swap(moved);
  std::swap(current, proposed_);
}

void JointState::walk_uncertain_sds() {
  const Expansion& expansion = gaussian_.expansion();
  for (const Index j : model.likelihood->log_sds()) {
    const double uncertainty = 1 / std::sqrt(expansion.information.sparse.coeff(j, j));
    if (uncertainty < kLeastUncertainty) continue;
    const double step = kSdStep * uncertainty * std::exp(expansion.origin[j]) * random.normal();
    const double change = std::log(std::abs(1 + step * std::exp(-current.shared[j])));
    Vector moved;  // M^-1 is M' times the precision, so this changes no other unknown
    factor->pull_back(change * expansion.information.sparse.col(j).toDense(), moved);
    moved += z;
    evaluate(moved, proposed_);
    const double gain = (z.squaredNorm() - moved.squaredNorm()) / 2 - change;
    if (!random.accepts(proposed_.remainder - current.remainder + gain)) continue;
    z.swap(moved);
    std::swap(current, proposed_);
  }
}

double JointState::try_hyperparameters(const Vector& h, double log_proposal_ratio) {
  if (!other_) other_ = std::make_unique<JointFactor>(gaussian_);
  control.stop_if_cancelled();
  double log_ratio = other_->update(h) - factor->log_marginal();
  if (!std::isfinite(log_ratio)) return 0;
  if (!is_exact) {
    evaluate(*other_, z, proposed_);
    log_ratio =
        other_->log_volume() - factor->log_volume() + proposed_.remainder - current.remainder;
  }
  log_ratio += log_proposal_ratio;
  if (random.accepts(log_ratio)) {
    std::swap(factor, other_);
    std::swap(current, proposed_);
  }
  return acceptance_chance(log_ratio);
}

}  // namespace smallarea
