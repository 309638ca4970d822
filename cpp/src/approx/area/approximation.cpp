// Fits the approximation by area, for independent errors or correlated ones.
#include <Eigen/Cholesky>

#include "smallarea/approx/area.hpp"
#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

// An eigenvalue this far below the largest has about five correct digits.
constexpr double kResolution = 1e-11;

// Returns gauss-Newton curvature, averaged over each area's posterior.
Vector average_information(const Likelihood& likelihood, const Propagation& alone) {
  if (likelihood.is_gaussian()) return alone.fits.own_data.precision;
  const auto& [mean, variance] = alone.posterior;
  const Vector low = likelihood.information(mean - variance.cwiseSqrt());
  Vector high = likelihood.information(mean + variance.cwiseSqrt());
  high = high.array().isFinite().select(high, low);
  // No area may be so uninformative that it swamps the others' eigenvalues.
  return ((low + high) / 2).cwiseMax(1e-4 * alone.cavity.variance.cwiseInverse());
}

// Returns the remainder's slope, averaged over antithetic draws from the Gaussian model.
Vector average_slope(const GaussianModel& gaussian, const AreaFactor& factor,
                     const Control& control) {
  Random random(0, 0);
  AreaTile areas(gaussian);
  AreaValues values(gaussian.longest_tile());
  Vector z(gaussian.shared_count() + gaussian.areas());
  Vector shared;
  Vector sum = Vector::Zero(gaussian.areas());
  Vector count = Vector::Constant(gaussian.areas(), 1e-9);
  for (int draw = 0; draw < 2 * kTuning.propagation.levelling_pairs; ++draw) {
    control.stop_if_cancelled();
    if (draw % 2 == 0) random.fill_normal(z);
    z = -z;
    factor.unwhiten(z.data(), shared);
    for (const Span tile : gaussian.tiles()) {
      areas.load(tile, factor, shared);
      areas.place(z.data() + gaussian.shared_count() + tile.first, values);
      if (!std::isfinite(areas.score(values))) continue;
      sum.segment(tile.first, tile.count) += values.slope.head(tile.count);
      count.segment(tile.first, tile.count).array() += 1;
    }
  }
  return sum.cwiseQuotient(count);
}

// Moves the pseudo-observations until the remainder has no slope on average, keeping the best.
void level_remainder(GaussianModel& gaussian, const Propagation& alone, const Control& control) {
  AreaFactor factor(gaussian);
  PseudoData best = gaussian.pseudo();
  Vector step = Vector::Zero(gaussian.areas());
  double least_error = kInfinity;
  for (int round = 0; round < kTuning.propagation.levelling_rounds; ++round) {
    gaussian.set_pseudo_data({best.value + step, best.precision}, alone.shared);
    if (!std::isfinite(factor.update(alone.hyperparameters))) break;
    const Vector slope = average_slope(gaussian, factor, control);
    const double own =
        factor.area_sd() > 0 ? std::pow(factor.area_sd(), 2) : alone.cavity.variance.mean();
    const Vector variance = (best.precision.array() + 1 / own).inverse();
    if (const double error = slope.cwiseAbs2().dot(variance); error < least_error) {
      least_error = error;
      best = gaussian.pseudo();
      step = slope.cwiseQuotient(best.precision);
    } else {
      step /= 3;
    }
  }
  gaussian.set_pseudo_data(best, alone.shared);
}

// Effects with unequal scales cannot be rotated, so independent errors must stand for correlated
// ones. Each has the geometric mean of its precision alone and its precision given the others.
std::unique_ptr<GaussianModel> unrotated_model(const LatentModel& model, Propagation& alone,
                                               const Control& control) {
  PseudoData pseudo = alone.fits.fitted;
  for (const auto& [first, correlation] : model.likelihood->error_correlation()->blocks()) {
    const Index count = correlation.rows();
    const Matrix inverse = correlation.llt().solve(Matrix::Identity(count, count));
    pseudo.precision.segment(first, count).array() *= inverse.diagonal().array().sqrt();
  }
  auto gaussian = std::make_unique<GaussianModel>(model);
  gaussian->set_pseudo_data(std::move(pseudo), alone.shared);
  gaussian->set_shared_cavity(alone.shared_cavity);
  AreaFactor factor(*gaussian);
  const LogDensity marginal = [&](const Vector& h) { return factor.update(h); };
  for (int round = 0; round < kTuning.propagation.unrotated_rounds; ++round) {
    level_remainder(*gaussian, alone, control);
    alone.hyperparameters = climb_to_mode(marginal, alone.hyperparameters).centre;
  }
  return gaussian;
}

}  // namespace

// The errors are rotated to independence, at the cost of one eigendecomposition per block.
Propagation AreaApproximation::fit_correlated(const LatentModel& model, const Control& control) {
  const Likelihood& likelihood = *model.likelihood;
  require(likelihood.parameters.empty(),
          "a likelihood with parameters must have independent errors");
  Propagation alone = propagate(model.select(order), control);
  hard_areas = order.size();
  fits = alone.fits;
  if (model.tails() != nullptr) {
    gaussian = unrotated_model(model, alone, control);
    fits.fitted = gaussian->pseudo();
    return alone;
  }
  const Vector sd = average_information(likelihood, alone).cwiseSqrt().cwiseInverse();
  is_exact = likelihood.is_gaussian();
  BlockDiagonal basis;
  Vector precision(likelihood.observations());
  for (const auto& [first, correlation] : likelihood.error_correlation()->blocks()) {
    control.stop_if_cancelled();
    const auto scale = sd.segment(first, correlation.rows()).asDiagonal();
    auto [variances, vectors] = spectrum_of(scale * correlation * scale);
    const double floor = kResolution * variances.maxCoeff();
    is_exact = is_exact && variances.minCoeff() >= floor;
    precision.segment(first, correlation.rows()) = variances.cwiseMax(floor).cwiseInverse();
    basis.append(std::move(vectors));
  }

  Vector value = basis.transposed_times(likelihood.is_gaussian() ? alone.fits.own_data.value
                                                                 : alone.posterior.mean);
  auto rotated = std::make_unique<GaussianModel>(model, std::move(basis));
  rotated->set_pseudo_data({std::move(value), precision}, alone.shared);
  if (!likelihood.is_gaussian()) level_remainder(*rotated, alone, control);
  gaussian = std::move(rotated);
  return alone;
}

AreaApproximation::AreaApproximation(const LatentModel& model, const Control& control) {
  model.validate();
  parameters = model.parameters();
  horseshoe = model.horseshoe;
  // A dispersion and the area effect can explain the same variance, which also gives a far arm.
  // So can the effects' sd and their tails.
  has_correlation =
      model.has_correlation() || !model.likelihood->parameters.empty() || model.tails() != nullptr;
  is_level = model.given.has_value();
  order = first_indices(model.design.rows());
  const bool is_independent = model.likelihood->error_correlation() == nullptr;
  const Propagation fit =
      is_independent ? fit_independent(model, control) : fit_correlated(model, control);

  mode.centre = fit.hyperparameters;
  if (!is_level) mode = climb_to_mode(marginal(control), fit.hyperparameters);
  AreaFactor factor(*gaussian);
  if (!std::isfinite(factor.update(mode.centre))) throw NumericalFailure();
  typical = {factor.mean(), mode.centre};
}

Propagation AreaApproximation::fit_independent(const LatentModel& model, const Control& control) {
  Propagation fit = propagate(model, control);
  is_exact = model.likelihood->is_gaussian();
  tilt_ = fit.tilt;
  if (!is_exact && dynamic_cast<const GroupedLikelihood*>(model.likelihood.get()) == nullptr) {
    // Hard areas go first, so that their extra moves run on contiguous memory.
    Vector misfit = site_misfits(*fit.likelihood, fit.fits, fit.cavity);
    if (model.tails() != nullptr) {
      const Normals wider{fit.cavity.mean, kTuning.propagation.wider_cavity * fit.cavity.variance};
      misfit = misfit.cwiseMax(site_misfits(*fit.likelihood, fit.fits, wider));
    }
    const auto is_hard = [&](Index area) {
      return !(misfit[area] < kTuning.propagation.largest_easy_misfit);
    };
    const std::span areas(order.data(), order.size());
    hard_areas = order.size() - std::ssize(std::ranges::stable_partition(areas, is_hard));
  }
  const auto reordered = [&](const PseudoData& pseudo) {
    return PseudoData{pseudo.value(order), pseudo.precision(order)};
  };
  fits = {reordered(fit.fits.fitted), reordered(fit.fits.own_data)};
  auto found = std::make_unique<GaussianModel>(hard_areas > 0 ? model.select(order) : model);
  found->set_pseudo_data(fits.fitted, fit.shared);
  if (const auto& [mean, variance] = fit.shared_cavity; mean.size() > 0)
    found->set_shared_cavity({mean(order), variance(order)});
  gaussian = std::move(found);
  return fit;
}

LogDensity AreaApproximation::marginal(const Control& control) const {
  return [this, factor = std::make_shared<AreaFactor>(*gaussian), &control](const Vector& h) {
    control.stop_if_cancelled();
    return factor->update(h) + tilt_(h);
  };
}

std::unique_ptr<Position> AreaApproximation::position(const Random& random,
                                                      const Control& control) const {
  const auto* grouped = dynamic_cast<const GroupedLikelihood*>(gaussian->model().likelihood.get());
  if (grouped != nullptr) return grouped->position(*this, random, control);
  return std::make_unique<AreaPosition>(*this, random, control);
}

}  // namespace smallarea
