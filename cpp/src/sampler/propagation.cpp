#include "smallarea/sampler/propagation.hpp"

#include <algorithm>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/random.hpp"

namespace smallarea {
namespace {

constexpr int kMostRounds = 60;
constexpr int kPlainRounds = 8;
constexpr int kMostSettlingSteps = 12;
constexpr double kFarMove = 1;         // in standard deviations
constexpr double kLongestCreep = 0.3;  // of h in a later round, or it can leap between two extremes
constexpr Index kMostProbes = 64;

// The variance of each a_i' x: exact when x is short, and otherwise from fixed random probes.
Vector shared_variances(const GaussianModel& gaussian, const Factor& factor, const Vector& mean) {
  // An effect that replaces the sites' own has leverages near one, which the probes' noise would
  // ruin.
  if (!gaussian.model().site_prior) return factor.shared_variances();
  const Index size = gaussian.shared_count();
  Random random(0, 0);
  Vector variance = Vector::Zero(gaussian.sites());
  Vector z(size);
  Vector x;
  for (Index probe = 0; probe < std::min(size, kMostProbes); ++probe) {
    if (size <= kMostProbes) {
      z = Vector::Unit(size, probe);
    } else {
      random.fill_normal(z);
      z = z.cwiseSign() / std::sqrt(kMostProbes);
    }
    factor.colour(z.data(), x);
    variance += gaussian.design().times(x - mean).cwiseAbs2();
  }
  return variance;
}

// Each predictor's distribution given every pseudo-observation but its own.
Normals cavities(const GaussianModel& gaussian, const Factor& factor, const Vector& shared) {
  const double site_variance = lane::square(factor.site_sd());
  const auto& [value, precision] = gaussian.pseudo();
  Normals cavity{gaussian.design().times(shared), shared_variances(gaussian, factor, shared)};
  for (Index i = 0; i < gaussian.sites(); ++i) {
    const double weight = precision[i] / (1 + site_variance * precision[i]);
    const double leverage = std::min(weight * cavity.variance[i], 0.99);
    cavity.mean[i] -= leverage / (1 - leverage) * (value[i] - cavity.mean[i]);
    cavity.variance[i] = cavity.variance[i] / (1 - leverage) + site_variance;
  }
  return cavity;
}

struct RoundResult {
  double change;            // the largest move of a site's mean, in standard deviations
  double missing_evidence;  // d log p / d s^2 that the floor on precision loses
};

RoundResult match_moments(const Normals& cavity, const Normals& posterior, double damping,
                          PseudoData& pseudo, double least_move = 0) {
  const auto sites = static_cast<double>(cavity.mean.size());
  RoundResult result{0, 0};
  for (Index i = 0; i < cavity.mean.size(); ++i) {
    const double prior_precision = 1 / cavity.variance[i];
    const double old_precision = pseudo.precision[i];
    const double old_variance = 1 / (prior_precision + old_precision);
    const double old_linear = old_precision * (pseudo.value[i] - cavity.mean[i]);
    const double offset = posterior.mean[i] - cavity.mean[i];
    const double move = offset - old_variance * old_linear;
    if (std::abs(move) < least_move * std::sqrt(old_variance)) continue;
    // A site that moved far has outrun its nodes: keep it wide enough to go on.
    const double variance = std::max({posterior.variance[i], old_variance / 25, move * move / 9});
    // The floor keeps the pseudo-observation, slope / precision away, within reach.
    const double slope = offset * prior_precision;
    const double floor =
        std::clamp(slope * slope / 20, prior_precision / (100 * sites), prior_precision / 10);
    const double precision = std::max(1 / variance - prior_precision, floor);
    const double linear = offset * (prior_precision + precision);
    if (!std::isfinite(precision + linear)) continue;

    pseudo.precision[i] = std::lerp(old_precision, precision, damping);
    pseudo.value[i] = cavity.mean[i] + std::lerp(old_linear, linear, damping) / pseudo.precision[i];
    result.change = std::max(result.change, std::abs(move) / std::sqrt(old_variance));
    const double lost_variance = posterior.variance[i] - 1 / (prior_precision + precision);
    result.missing_evidence += std::max(lost_variance, 0.0) * lane::square(prior_precision) / 2;
  }
  return result;
}

// A gross outlier outruns its nodes, and its half-made fit would throw the sd back and forth.
void settle_far_sites(const Likelihood& likelihood, Propagation& fit) {
  for (int step = 0; step < kMostSettlingSteps; ++step) {
    if (match_moments(fit.cavity, fit.posterior, 1, fit.fits.fitted, kFarMove).change == 0) return;
    fit.posterior = site_moments(likelihood, fit.fits, fit.cavity);
  }
}

// Brings `to` within a creep of `from`, and says whether it had to.
bool shorten_step(const Vector& from, Vector& to) {
  const double stride = (to - from).cwiseAbs().maxCoeff() / kLongestCreep;
  if (stride > 1) to = from + (to - from) / stride;
  return stride > 1;
}

}  // namespace

LogDensity tilted_marginal(Factor& factor, Tilt tilt, const Control& control) {
  return [&factor, tilt, &control](const Vector& h) {
    control.stop_if_cancelled();
    return factor.update(h) + tilt(h);
  };
}

Propagation propagate(const LatentModel& model, const Control& control) {
  const Likelihood& likelihood = *model.likelihood;
  Propagation fit;
  fit.fits.own_data.value = likelihood.start();
  fit.fits.own_data.precision = likelihood.information(fit.fits.own_data.value);
  fit.fits.fitted = fit.fits.own_data;
  fit.shared = model.prior_mean();

  GaussianModel gaussian(model);
  Factor factor(gaussian);
  const auto locate = [&](bool scan, bool creep = false) {
    const Vector last = factor.hyperparameters();
    gaussian.set_pseudo_data(fit.fits.fitted, fit.shared);
    if (model.given) {
      fit.hyperparameters = *model.given;
      if (!std::isfinite(factor.update(fit.hyperparameters))) throw NumericalFailure();
      fit.shared = factor.mean();
      return 0.0;
    }
    const LogDensity marginal = tilted_marginal(factor, fit.tilt, control);
    if (scan) fit.hyperparameters = scan_for_mode(marginal, model.hyperparameter_count());
    HyperMode mode = climb_to_mode(marginal, fit.hyperparameters);
    // A fit made for a large site sd serves a small one too, but not the reverse.
    Vector above = mode.centre;
    above[0] += std::min(mode.axes(0, 0), 0.5);
    const bool fell_short = creep && shorten_step(last, above);
    if (!std::isfinite(factor.update(above))) throw NumericalFailure();
    const double distance =
        mode.axes.triangularView<Eigen::Lower>().solve(mode.centre - fit.hyperparameters).norm();
    fit.hyperparameters = std::move(mode.centre);
    fit.shared = factor.mean();
    return fell_short ? kInfinity : distance;
  };

  locate(true);
  if (likelihood.is_gaussian()) {
    locate(true);  // again, now that the origin is near
    return fit;
  }
  for (int round = 0; round < kMostRounds; ++round) {
    control.stop_if_cancelled();
    fit.cavity = cavities(gaussian, factor, fit.shared);
    fit.posterior = site_moments(likelihood, fit.fits, fit.cavity);
    if (round >= kPlainRounds) settle_far_sites(likelihood, fit);
    // Damping stops the oscillation of sites that lean on each other.
    const double damping = round < kPlainRounds ? 1.0 : 0.5;
    const auto [change, missing_evidence] =
        match_moments(fit.cavity, fit.posterior, damping, fit.fits.fitted);
    const Vector& h = factor.hyperparameters();
    constexpr double step = 1e-4;
    const double variance_slope =
        (lane::square(model.site_sd(h + step * Vector::Unit(h.size(), 0))) -
         lane::square(model.site_sd(h))) /
        step;
    fit.tilt = {std::lerp(fit.tilt.slope, missing_evidence * variance_slope, damping), h[0]};
    if (locate(false, round + 1 >= kPlainRounds) < 0.1 && change < 0.05) break;
  }
  return fit;
}

}  // namespace smallarea
