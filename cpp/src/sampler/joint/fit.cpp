#include "smallarea/sampler/joint/fit.hpp"

#include <cmath>
#include <utility>

#include "smallarea/math/random.hpp"
#include "smallarea/sampler/failure.hpp"

namespace smallarea {
namespace {

constexpr int kMostNewtonRounds = 40;
constexpr int kMostHalvings = 20;
constexpr int kMostAveragedRounds = 16;
constexpr int kUndampedAverages = 3;
constexpr Index kProbes = 8;
// In posterior standard deviations, over all unknowns together.
constexpr double kNewtonTolerance = 2;
constexpr double kAveragedTolerance = 0.2;

class Fitter {
 public:
  Fitter(const JointModel& model, const Control& control)
      : model_(model), likelihood_(*model.likelihood), control_(control) {}

  JointFit run(const Vector& start) {
    adopt(expand(start, start));
    for (int round = 0; round < kMostNewtonRounds && last_move_ > kNewtonTolerance; ++round) {
      const Vector origin = climbed();
      adopt(expand(origin, origin));
    }
    for (int round = 0; round < kMostAveragedRounds && !likelihood_.is_gaussian(); ++round) {
      average(round < kUndampedAverages ? 1 : 0.5);
      if (last_move_ < kAveragedTolerance) break;
    }
    return std::move(fit_);
  }

 private:
  [[nodiscard]] std::vector<double> values() const {
    return model_.likelihood_values(fit_.gaussian ? fit_.mode.centre
                                                  : Vector::Zero(model_.hyperparameter_count()));
  }

  // The columns of `points` have the mean `origin`.
  Expansion expand(const Vector& origin, const Matrix& points) {
    Expansion found{origin, likelihood_.scaling(origin, values()), 0, Vector::Zero(origin.size()),
                    likelihood_.information(points, values())};
    for (const auto& point : points.colwise()) {
      control_.stop_if_cancelled();
      found.height += likelihood_.evaluate(point, values(), gradient_, scratch_) +
                      found.information.square_of(point - origin) / 2;
      found.gradient += gradient_;
    }
    found.height /= static_cast<double>(points.cols());
    found.gradient /= static_cast<double>(points.cols());
    return found;
  }

  void adopt(Expansion expansion) {
    const bool is_first = !fit_.gaussian;
    factor_.reset();
    fit_.gaussian = std::make_unique<JointGaussian>(model_, std::move(expansion));
    factor_ = std::make_unique<JointFactor>(*fit_.gaussian);
    const LogDensity marginal = marginal_of(*factor_, control_);
    const bool scan = is_first || likelihood_.is_gaussian();
    fit_.mode = climb_to_mode(
        marginal, scan ? scan_for_mode(marginal, model_.hyperparameter_count()) : fit_.mode.centre);
    if (!std::isfinite(marginal(fit_.mode.centre))) throw NumericalFailure();
    fit_.mean = factor_->mean();
    last_move_ = factor_->distance_from_origin();
  }

  // The step towards the Gaussian model's mean is halved until the posterior rises.
  Vector climbed() {
    const auto height = [&](const Vector& x) {
      const double log_likelihood = likelihood_.evaluate(x, values(), gradient_, scratch_);
      return log_likelihood + factor_->add_prior(x, gradient_);
    };
    if (likelihood_.is_gaussian()) return fit_.mean;
    const Vector& origin = fit_.gaussian->expansion().origin;
    const double before = height(origin);
    Vector x = fit_.mean;
    for (int k = 0; k < kMostHalvings && !(height(x) > before); ++k) x = (x + origin) / 2;
    return x;
  }

  // Opposite pairs of random signs: for a row that one effect dominates, a Gauss-Hermite rule.
  void average(double damping) {
    const Expansion& last = fit_.gaussian->expansion();
    const Vector origin = last.origin + damping * (fit_.mean - last.origin);
    Matrix points(origin.size(), 2 * kProbes);
    Random random(0, 0);
    Vector z(origin.size());
    Vector x;
    for (Index k = 0; k < kProbes; ++k) {
      random.fill_normal(z);
      factor_->colour(z.cwiseSign(), x);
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
  std::unique_ptr<JointFactor> factor_;
  double last_move_ = kInfinity;
  Vector gradient_;
  Vector scratch_;
};

}  // namespace

LogDensity marginal_of(JointFactor& factor, const Control& control) {
  return [&factor, &control](const Vector& h) {
    control.stop_if_cancelled();
    return factor.update(h);
  };
}

JointFit fit_jointly(const JointModel& model, const Vector& start, const Control& control) {
  model.validate();
  require(start.size() == model.likelihood->unknowns(), "start must have one value per unknown");
  return Fitter(model, control).run(start);
}

}  // namespace smallarea
