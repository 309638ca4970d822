#include "smallarea/sampler/hamiltonian_move.hpp"

#include <numbers>

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr double kQuarterTurn = std::numbers::pi / 2;
constexpr double kMostLeapfrogSteps = 32;
constexpr double kCautiousShare = 0.05;
// Beside the redrawing of an interior, another step costs little.
constexpr double kLeastInteriorSteps = 2;
constexpr double kShortestRun = 0.6;  // in quarter turns
constexpr double kLongestRun = 1.8;
constexpr double kFlattest = 0.3;
constexpr double kSteepest = 1.5;
constexpr double kPriorSquaredSteps = 10;  // as if five runs had found the approximation right
constexpr double kPoorSingleStep = 0.6;

}  // namespace

HamiltonianMove::HamiltonianMove(Position& state, HamiltonianStyle style)
    : state_(state),
      momentum_(state.z.size()),
      // The headroom above one step stops a stray rejection from doubling the cost.
      step_(/*size=*/kQuarterTurn, /*largest=*/2 * kQuarterTurn, /*target=*/style.acceptance),
      turn_(kQuarterTurn),
      least_steps_(style.has_interior ? kLeastInteriorSteps : 1),
      varies_length_(style.varies_length),
      measuring_(style.has_interior),
      scale_(Vector::Ones(measuring_ ? state.z.size() : 0)),
      squared_steps_(kPriorSquaredSteps * scale_),
      step_products_(0 * scale_) {}

Index HamiltonianMove::steps() const {
  return static_cast<Index>(
      std::clamp(std::ceil(turn_ / step_.value()), least_steps_, kMostLeapfrogSteps));
}

void HamiltonianMove::adapt_scales() {
  const Eigen::ArrayXd step = z_ - state_.z;
  squared_steps_ += step.square();
  step_products_ += step * (evaluation_.gradient - state_.current.gradient).array();
  scale_ = (1 - step_products_ / squared_steps_).max(kFlattest).min(kSteepest).rsqrt();
}

void HamiltonianMove::stop_adapting() {
  step_.freeze();
  measuring_ = false;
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
    const double position = z[j];
    z[j] = cosine * position + sine * scale * momentum[j];
    momentum[j] = cosine * momentum[j] - sine * position / scale;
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

void HamiltonianMove::rule_out_poor_single_steps() {
  if (single_step_acceptance_.value() < kPoorSingleStep) least_steps_ = 2;
}

HamiltonianMove::Verdict HamiltonianMove::run(double carried_log_ratio) {
  Index count = steps();
  double angle = std::min(turn_ / static_cast<double>(count), step_.value());
  // An occasional short step gets out of places too stiff for the usual one.
  const bool cautious = state_.random.uniform() < kCautiousShare;
  if (cautious) angle *= std::pow(0.03, state_.random.uniform());
  // With this kick in place of angle / 2, a linear remainder is integrated exactly.
  const double half_kick = std::tan(angle / 2);

  if (varies_length_) {
    const double turns = std::lerp(kShortestRun, kLongestRun, state_.random.uniform());
    count = std::lround(turns * static_cast<double>(count));
  }
  z_ = state_.z;
  state_.random.fill_normal(momentum_);
  double log_ratio = (z_.squaredNorm() + momentum_.squaredNorm()) / 2 - state_.current.remainder;
  kick(half_kick, state_.current.gradient);
  for (Index step = 1; step <= count; ++step) {
    rotate(angle);
    state_.evaluate(z_, evaluation_);
    if (!std::isfinite(evaluation_.remainder)) break;
    kick(step == count ? half_kick : 2 * half_kick, evaluation_.gradient);
  }
  log_ratio += evaluation_.remainder - (z_.squaredNorm() + momentum_.squaredNorm()) / 2;
  log_ratio += carried_log_ratio;

  const Verdict verdict{state_.random.accepts(log_ratio), acceptance_chance(log_ratio)};
  if (verdict.accepted) {
    if (measuring_ && !cautious) adapt_scales();
    state_.z.swap(z_);
    std::swap(state_.current, evaluation_);
  }
  acceptance_.add(verdict.chance);
  if (!cautious && count == 1) single_step_acceptance_.add(verdict.chance);
  if (!cautious) step_.adapt(verdict.chance);
  return verdict;
}

}  // namespace smallarea
