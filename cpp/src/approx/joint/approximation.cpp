// Fits the joint approximation, and evaluates a chain's position under it.
#include "smallarea/approx/joint.hpp"

namespace smallarea {
namespace {

LogDensity marginal_of(JointFactor& factor, const Control& control) {
  return [&factor, &control](const Vector& h) {
    control.stop_if_cancelled();
    return factor.update(h);
  };
}

// Fits the quadratic first at the posterior mode, and then from the slope and information averaged
// over the approximation itself.
class Fitter {
 public:
  Fitter(const JointModel& model, const Control& control)
      : model_(model), likelihood_(*model.likelihood), control_(control) {}

  JointFit run(const Vector& start) {
    adopt(expand(start, start));
    for (int round = 0;
         round < kTuning.joint.most_newton_rounds && last_move_ > kTuning.joint.newton_tolerance;
         ++round) {
      const Vector origin = climbed();
      adopt(expand(origin, origin));
    }
    if (likelihood_.is_gaussian()) return std::move(fit_);
    // Averaging can diverge where the data fix only a sum of exponentials, as for joined areas.
    // The fit at the mode then serves.
    Expansion at_mode = fit_.gaussian->expansion();
    const Vector centre = fit_.mode.centre;
    if (!settles_by_averaging()) {
      fit_.mode.centre = centre;
      adopt(std::move(at_mode));
    }
    return std::move(fit_);
  }

 private:
  bool settles_by_averaging() {
    double first_move = kInfinity;
    try {
      for (int round = 0; round < kTuning.joint.most_averaged_rounds; ++round) {
        average(round < kTuning.joint.undamped_averages ? 1 : 0.5);
        if (last_move_ < kTuning.joint.averaged_tolerance) return true;
        if (round == 0) first_move = last_move_;
      }
    } catch (const NumericalFailure&) {
      return false;
    }
    return last_move_ < first_move * kTuning.joint.settling_share;
  }

  [[nodiscard]] std::vector<double> values() const {
    return model_.likelihood_values(fit_.gaussian ? fit_.mode.centre
                                                  : Vector::Zero(model_.hyperparameter_count()));
  }

  // The `points` are the origin itself, or pairs of columns on opposite sides of it.
  Expansion expand(const Vector& origin, const Matrix& points) {
    Expansion found{origin, likelihood_.scaling(origin, values()), 0, Vector::Zero(origin.size()),
                    likelihood_.information(points, values())};
    double square = 0;
    for (Index k = 0; k < points.cols(); ++k) {
      control_.stop_if_cancelled();
      if (k % 2 == 0 && points.cols() > 1)
        square = found.information.square_of(points.col(k) - origin);
      found.height +=
          likelihood_.evaluate(points.col(k), values(), gradient_, scratch_) + square / 2;
      found.gradient += gradient_;
    }
    found.height /= static_cast<double>(points.cols());
    found.gradient /= static_cast<double>(points.cols());
    return found;
  }

  void adopt(Expansion expansion) {
    fit_.adopt(model_, std::move(expansion), control_);
    last_move_ = fit_.factor->distance_from_origin();
  }

  // The step towards the Gaussian model's mean is halved until the posterior rises.
  Vector climbed() {
    const auto height = [&](const Vector& x) {
      const double log_likelihood = likelihood_.evaluate(x, values(), gradient_, scratch_);
      return log_likelihood + fit_.factor->add_prior(x, gradient_);
    };
    if (likelihood_.is_gaussian()) return fit_.mean;
    const Vector& origin = fit_.gaussian->expansion().origin;
    const double before = height(origin);
    Vector x = fit_.mean;
    for (int k = 0; k < kTuning.joint.most_halvings && !(height(x) > before); ++k)
      x = (x + origin) / 2;
    return x;
  }

  // The points are opposite pairs of random signs, which are a Gauss-Hermite rule for a row that
  // one effect dominates.
  void average(double damping) {
    const Expansion& last = fit_.gaussian->expansion();
    const Vector origin = last.origin + damping * (fit_.mean - last.origin);
    Matrix points(origin.size(), 2 * kTuning.joint.probe_pairs);
    Random random(0, 0);
    Vector z(origin.size());
    Vector x;
    for (Index k = 0; k < kTuning.joint.probe_pairs; ++k) {
      random.fill_normal(z);
      fit_.factor->unwhiten(z.cwiseSign(), x);
      points.col(2 * k) = origin + (x - fit_.mean);
      points.col(2 * k + 1) = origin - (x - fit_.mean);
    }
    Expansion next = expand(origin, points);
    if (damping < 1) {
      const double scale = next.scaling.precision / last.scaling.precision;
      next.information.sparse =
          damping * next.information.sparse + (1 - damping) * scale * last.information.sparse;
    }
    adopt(std::move(next));
  }

  const JointModel& model_;
  const JointLikelihood& likelihood_;
  const Control& control_;
  JointFit fit_;

  double last_move_ = kInfinity;
  Vector gradient_;
  Vector scratch_;
};

}  // namespace

void JointFit::adopt(const JointModel& model, Expansion expansion, const Control& control,
                     const Vector* held) {
  const bool scans = !gaussian || model.likelihood->is_gaussian();
  factor.reset();
  gaussian = std::make_unique<JointGaussian>(model, std::move(expansion));
  factor = std::make_unique<JointFactor>(*gaussian);
  const LogDensity marginal = marginal_of(*factor, control);
  if (held != nullptr) {
    mode.centre = *held;
  } else {
    mode = climb_to_mode(
        marginal, scans ? scan_for_mode(marginal, model.hyperparameter_count()) : mode.centre);
  }
  if (!std::isfinite(marginal(mode.centre))) throw NumericalFailure();
  mean = factor->mean();
}

JointApproximation::JointApproximation(JointModel model, const Vector& start,
                                       const Control& control)
    : model_(std::move(model)) {
  model_.validate();
  require(start.size() == model_.likelihood->unknowns(), "start must have one value per unknown");
  finish(Fitter(model_, control).run(start), control);
}

void JointApproximation::finish(JointFit fit, const Control& control) {
  parameters = model_.parameters();
  horseshoe = model_.horseshoe;
  has_correlation = model_.has_correlation();
  has_rival_sds = std::ranges::any_of(model_.effects, &Effect::has_rival_sds);
  is_exact = model_.likelihood->is_gaussian();
  typical = {fit.mean, fit.mode.centre};
  mode = fit.mode;
  if (!is_exact && !is_level) {
    fit.gaussian->follow_effect_variances(*fit.factor);
    mode = climb_to_mode(marginal_of(*fit.factor, control), mode.centre);
  }
  gaussian_ = std::move(fit.gaussian);
}

LogDensity JointApproximation::marginal(const Control& control) const {
  return [factor = std::make_shared<JointFactor>(*gaussian_), &control](const Vector& h) {
    return marginal_of(*factor, control)(h);
  };
}

std::unique_ptr<Position> JointApproximation::position(const Random& random,
                                                       const Control& control) const {
  return std::make_unique<JointPosition>(*this, random, control);
}

JointPosition::JointPosition(const JointApproximation& approximation, const Random& random,
                             const Control& control)
    : Position(approximation, approximation.gaussian().unknowns(), random, control),
      gaussian_(approximation.gaussian()),
      factor_(std::make_unique<JointFactor>(gaussian_, &scales)) {
  settings.safeguard_origin = settings.burn_in;
}

// The remainder holds the whole likelihood and prior, and is left out only where the marginal is
// exact.
double JointPosition::log_weight() const {
  const double marginal = factor_->log_marginal();
  return approximation.is_exact || !std::isfinite(marginal) ? marginal : factor_->log_volume();
}

void JointPosition::swap_factors() {
  if (!spare_) spare_ = std::make_unique<JointFactor>(gaussian_, &scales);
  std::swap(factor_, spare_);
}

void JointPosition::evaluate(const Vector& moving_z, Evaluation& out) {
  control.stop_if_cancelled();
  ++passes;
  factor_->unwhiten(moving_z, out.shared);
  const std::vector<double> values = gaussian_.model().likelihood_values(hyperparameters());
  out.remainder = likelihood().evaluate(out.shared, values, gradient_, scratch_);
  out.remainder += factor_->add_prior(out.shared, gradient_) + moving_z.squaredNorm() / 2;
  factor_->pull_back(gradient_, out.gradient);
  out.gradient += moving_z;
}

void JointPosition::start() {
  random.fill_normal(z);
  if (!approximation.is_exact) evaluate(z, current);
}

void JointPosition::finish_draw() {
  if (!approximation.is_exact) return;
  random.refresh_normal(z.data(), z.size(), kTuning.schedule.antithetic);
  factor_->unwhiten(z, current.shared);
}

}  // namespace smallarea
