#include "smallarea/likelihoods/outcomes/fit.hpp"

#include <algorithm>
#include <cmath>

#include "smallarea/effects/effect.hpp"
#include "smallarea/likelihoods/outcomes/surrogate.hpp"
#include "smallarea/math/random.hpp"
#include "smallarea/sampler/failure.hpp"

namespace smallarea {
namespace {

constexpr int kLeastOutcomeRounds = 8;
constexpr int kMostOutcomeRounds = 40;
constexpr int kBoldRounds = 6;
constexpr Index kProbePairs = 8;
constexpr double kSettledDistance = 0.3;  // in standard deviations
constexpr double kLongestCoordinateStep = 0.5;

class OutcomeFitter {
 public:
  OutcomeFitter(const std::shared_ptr<const OutcomeSites>& sites,
                const std::optional<GivenValues>& given, JointModel& model, const Control& control)
      : sites_(sites),
        given_(given),
        model_(model),
        control_(control),
        surrogate_(*sites),
        origin_(model.prior_mean()) {
    const Vector start = given ? given->shared : sites->covariance.start();
    origin_.head(start.size()) = start;
  }

  JointFit run() {
    for (int round = 1;; ++round) {
      const SiteAverages averages = expand();
      const bool settled =
          round >= kLeastOutcomeRounds && factor_->distance_from_origin() < kSettledDistance;
      if (settled || round == kMostOutcomeRounds) return std::move(fit_);
      surrogate_.update(averages, 0.5);
      const Vector change = fit_.mean - origin_;
      origin_ += std::min(round <= kBoldRounds ? 1 : 0.5, 1 / reach_of(change)) * change;
    }
  }

 private:
  [[nodiscard]] Index held() const { return given_ ? sites_->coefficient_count : 0; }

  // Over the longest step that the quadratic can be trusted for.
  [[nodiscard]] double reach_of(const Vector& change) const {
    double reach = change.head(sites_->covariance.coordinate_count()).lpNorm<Eigen::Infinity>() /
                   kLongestCoordinateStep;
    for (const DesignMatrix& design : sites_->designs) {
      reach = std::max(reach, design.times(change).norm() / std::sqrt(design.rows()));
    }
    return reach;
  }

  // Random signs for z, which for a site that one effect dominates are a Gauss-Hermite rule.
  Vector probe(Random& random) const {
    Vector z(origin_.size());
    random.fill_normal(z);
    z = z.cwiseSign();
    z.head(sites_->shared_count()).setZero();
    return z;
  }

  // The origin of z stays at zero: a slope there is integrated exactly by the Hamiltonian steps.
  SiteAverages expand() {
    const auto likelihood = std::make_shared<OutcomeLikelihood>(
        sites_, std::make_shared<Transport>(surrogate_.transport(origin_.data(), held())));
    likelihood->hold(origin_.head(held()));
    Expansion expansion{
        origin_, {}, 0, Vector::Zero(origin_.size()), likelihood->information({}, {})};
    SiteAverages averages(*sites_);
    Random random(0, 0);
    Vector offset;
    Vector gradient;
    constexpr double weight = 1.0 / (2 * kProbePairs);
    for (Index k = 0; k < 2 * kProbePairs; ++k) {
      control_.stop_if_cancelled();
      offset = k % 2 == 0 ? probe(random) : Vector(-offset);
      if (!std::isfinite(likelihood->evaluate(origin_ + offset, {}, gradient, gradient)))
        throw NumericalFailure();
      expansion.gradient.head(sites_->shared_count()) +=
          weight * gradient.head(sites_->shared_count());
      averages.add(*likelihood, weight);
    }
    model_.likelihood = likelihood;
    adopt(std::move(expansion));
    return averages;
  }

  void adopt(Expansion expansion) {
    const bool is_first = !fit_.gaussian;
    factor_.reset();
    fit_.gaussian = std::make_unique<JointGaussian>(model_, std::move(expansion));
    factor_ = std::make_unique<JointFactor>(*fit_.gaussian);
    const LogDensity marginal = marginal_of(*factor_, control_);
    if (given_) {
      fit_.mode.centre = given_->hyperparameters;
    } else {
      fit_.mode =
          climb_to_mode(marginal, is_first ? scan_for_mode(marginal, model_.hyperparameter_count())
                                           : fit_.mode.centre);
    }
    if (!std::isfinite(marginal(fit_.mode.centre))) throw NumericalFailure();
    fit_.mean = factor_->mean();
  }

  std::shared_ptr<const OutcomeSites> sites_;
  const std::optional<GivenValues>& given_;
  JointModel& model_;
  const Control& control_;
  Surrogate surrogate_;
  Vector origin_;
  JointFit fit_;
  std::unique_ptr<JointFactor> factor_;
};

}  // namespace

JointFit fit_outcomes(const Prior& prior, const std::shared_ptr<const OutcomeSites>& sites,
                      const std::optional<GivenValues>& given, JointModel& model,
                      const Control& control) {
  model = {prior, nullptr};
  model.effects.push_back(make_effect("independent", {sites->rows() * sites->predictors(), {}}));
  if (given) {
    // The likelihood ignores what x says of them, so they are just standard normals.
    model.coefficient_mean = given->shared.head(model.coefficient_mean.size());
    model.coefficient_precision.setIdentity();
  }
  return OutcomeFitter(sites, given, model, control).run();
}

}  // namespace smallarea
