#include <numbers>

#include "smallarea/math/simd.hpp"
#include "smallarea/mcmc/moves.hpp"

namespace smallarea {
namespace {

constexpr double kQuarterTurn = std::numbers::pi / 2;

}  // namespace

HamiltonianMove::HamiltonianMove(Position& position)
    : position_(position),
      momentum_(position.z.size()),
      // The headroom above one step stops a stray rejection from doubling the cost.
      step_(/*size=*/kQuarterTurn, /*largest=*/2 * kQuarterTurn,
            /*target=*/position.settings.hamiltonian.acceptance),
      turn_(kQuarterTurn),
      least_steps_(position.settings.hamiltonian.least_steps),
      varies_length_(position.settings.hamiltonian.varies_length),
      measuring_(position.settings.hamiltonian.measures_scales),
      scale_(Vector::Ones(measuring_ ? position.z.size() : 0)),
      squared_steps_(kTuning.hamiltonian.prior_squared_steps * scale_),
      step_products_(0 * scale_) {}

Index HamiltonianMove::steps() const {
  return static_cast<Index>(
      std::clamp(std::ceil(turn_ / step_.value()), least_steps_, kTuning.hamiltonian.most_steps));
}

void HamiltonianMove::adapt_scales() {
  const Eigen::ArrayXd step = z_ - position_.z;
  squared_steps_ += step.square();
  step_products_ += step * (evaluation_.gradient - position_.current.gradient).array();
  scale_ = (1 - step_products_ / squared_steps_)
               .max(kTuning.hamiltonian.flattest)
               .min(kTuning.hamiltonian.steepest)
               .rsqrt();
}

void HamiltonianMove::stop_adapting() {
  step_.freeze();
  measuring_ = false;
  acceptance_ = {};
  // A short warm-up can hover between one step, seldom accepted, and two. This settles on two.
  if (single_step_acceptance_.value() < kTuning.hamiltonian.poor_single_step) least_steps_ = 2;
}

void HamiltonianMove::kick(double length, const Vector& gradient) {
  if (scale_.size() == 0) {
    momentum_ += length * gradient;
  } else {
    momentum_ += length * (scale_.cwiseProduct(gradient - z_) + z_.cwiseQuotient(scale_));
  }
}

void HamiltonianMove::rotate(double angle) {
  const double cosine = std::cos(angle);
  const double sine = std::sin(angle);
  const auto turn = [=, z = z_.data(), momentum = momentum_.data()](Index j, double scale) {
    const double place = z[j];
    z[j] = cosine * place + sine * scale * momentum[j];
    momentum[j] = cosine * momentum[j] - sine * place / scale;
  };
  if (scale_.size() == 0) {
    vector_for(z_.size(), [=](Index j) { turn(j, 1); });
  } else {
    vector_for(z_.size(), [=, scale = scale_.data()](Index j) { turn(j, scale[j]); });
  }
}

void HamiltonianMove::make_antithetic(double correlation) {
  if (varies_length_) return;
  const double turn = std::acos(correlation);
  least_steps_ = std::round(least_steps_ * turn / turn_);
  turn_ = turn;
}

HamiltonianMove::Verdict HamiltonianMove::run(double carried_log_ratio) {
  Index count = steps();
  double angle = std::min(turn_ / static_cast<double>(count), step_.value());
  // An occasional short step gets out of places too stiff for the usual one.
  const bool cautious = position_.random.uniform() < kTuning.hamiltonian.cautious_share;
  if (cautious) angle *= std::pow(0.03, position_.random.uniform());
  // With this kick in place of angle / 2, a linear remainder is integrated exactly.
  const double half_kick = std::tan(angle / 2);

  if (varies_length_) {
    const double turns = std::lerp(kTuning.hamiltonian.shortest_run,
                                   kTuning.hamiltonian.longest_run, position_.random.uniform());
    count = std::lround(turns * static_cast<double>(count));
  }
  z_ = position_.z;
  position_.random.fill_normal(momentum_);
  double log_ratio = (z_.squaredNorm() + momentum_.squaredNorm()) / 2 - position_.current.remainder;
  kick(half_kick, position_.current.gradient);
  for (Index step = 1; step <= count; ++step) {
    rotate(angle);
    position_.evaluate(z_, evaluation_);
    if (!std::isfinite(evaluation_.remainder)) break;
    kick(step == count ? half_kick : 2 * half_kick, evaluation_.gradient);
  }
  log_ratio += evaluation_.remainder - (z_.squaredNorm() + momentum_.squaredNorm()) / 2;
  log_ratio += carried_log_ratio;

  const Verdict verdict{position_.random.accepts(log_ratio), acceptance_chance(log_ratio)};
  if (verdict.accepted) {
    if (measuring_ && !cautious) adapt_scales();
    position_.z.swap(z_);
    std::swap(position_.current, evaluation_);
  }
  acceptance_.add(verdict.chance);
  if (!cautious && count == 1) single_step_acceptance_.add(verdict.chance);
  if (!cautious) step_.adapt(verdict.chance);
  return verdict;
}

}  // namespace smallarea
