#include "smallarea/sampler/hamiltonian_move.hpp"

#include <numbers>

namespace smallarea {
namespace {

constexpr double kQuarterTurn = std::numbers::pi / 2;
constexpr double kMostLeapfrogSteps = 32;
constexpr double kCautiousShare = 0.05;
// Beside the redrawing of an interior, another step costs little.
constexpr double kLeastInteriorSteps = 2;
constexpr double kShortestRun = 0.6;  // in quarter turns
constexpr double kLongestRun = 1.8;
constexpr double kShortTurn = 0.6;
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
      measuring_(style.has_interior) {}

Index HamiltonianMove::steps() const {
  return static_cast<Index>(
      std::clamp(std::ceil(turn_ / step_.value()), least_steps_, kMostLeapfrogSteps));
}

void HamiltonianMove::record_turn() {
  if (turns_.size() == 0) turns_ = Eigen::ArrayXXd::Zero(z_.size(), 4);
  const auto before = state_.z.array();
  turns_.col(0) += 1;
  turns_.col(1) += z_.array();
  turns_.col(2) += z_.array().square();
  turns_.col(3) += (z_.array() - before).square();
}

// Where the approximation is too narrow, a quarter turn falls short of an independent draw, whose
// squared distance from the last is twice the variance.
void HamiltonianMove::stop_adapting() {
  step_.freeze();
  if (!std::exchange(measuring_, false) || turns_.size() == 0) return;
  const Eigen::ArrayXd spread = turns_.col(2) - turns_.col(1).square() / turns_.col(0);
  falls_short_ = (turns_.col(3) < kShortTurn * 2 * spread).any();
}

void HamiltonianMove::make_antithetic() {
  if (!varies_length_) turn_ = std::acos(kAntithetic);
}

void HamiltonianMove::rule_out_poor_single_steps() {
  if (single_step_acceptance_.value() < kPoorSingleStep) least_steps_ = 2;
}

void HamiltonianMove::run() {
  Index count = steps();
  double angle = std::min(turn_ / static_cast<double>(count), step_.value());
  // An occasional short step gets out of places too stiff for the usual one.
  const bool cautious = state_.random.uniform() < kCautiousShare;
  if (cautious) angle *= std::pow(0.03, state_.random.uniform());
  // With this kick in place of angle / 2, a linear remainder is integrated exactly.
  const double kick = std::tan(angle / 2);
  const double cosine = std::cos(angle);
  const double sine = std::sin(angle);

  if (varies_length_) {
    const double turns = std::lerp(kShortestRun, kLongestRun, state_.random.uniform());
    count = std::lround(turns * static_cast<double>(count));
  }
  if (falls_short_ && ++runs_ % 2 == 0) count *= 2;
  z_ = state_.z;
  state_.random.fill_normal(momentum_);
  double log_ratio = (z_.squaredNorm() + momentum_.squaredNorm()) / 2 - state_.current.remainder;
  momentum_ += kick * state_.current.gradient;
  for (Index step = 1; step <= count; ++step) {
    for (Index j = 0; j < z_.size(); ++j) {
      const double position = z_[j];
      z_[j] = cosine * position + sine * momentum_[j];
      momentum_[j] = cosine * momentum_[j] - sine * position;
    }
    state_.evaluate(z_, evaluation_);
    if (!std::isfinite(evaluation_.remainder)) break;
    momentum_ += (step == count ? kick : 2 * kick) * evaluation_.gradient;
  }
  log_ratio += evaluation_.remainder - (z_.squaredNorm() + momentum_.squaredNorm()) / 2;

  if (state_.random.accepts(log_ratio)) {
    if (measuring_ && !cautious) record_turn();
    state_.z.swap(z_);
    std::swap(state_.current, evaluation_);
  }
  acceptance_.add(acceptance_chance(log_ratio));
  if (!cautious && count == 1) single_step_acceptance_.add(acceptance_chance(log_ratio));
  if (!cautious) step_.adapt(acceptance_chance(log_ratio));
}

}  // namespace smallarea
