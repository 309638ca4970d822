#include "smallarea/sampler/rotation.hpp"

#include <utility>

#include "smallarea/math/random.hpp"
#include "smallarea/math/spectrum.hpp"
#include "smallarea/sampler/site_tile.hpp"

namespace smallarea {
namespace {

// An eigenvalue this far below the largest has about five correct digits.
constexpr double kResolution = 1e-11;
constexpr int kRounds = 12;
constexpr int kDrawPairs = 8;

// Gauss-Newton curvature, averaged over each site's posterior.
Vector average_information(const Likelihood& likelihood, const Propagation& alone) {
  if (likelihood.is_gaussian()) return alone.fits.own_data.precision;
  const auto& [mean, variance] = alone.posterior;
  const Vector low = likelihood.information(mean - variance.cwiseSqrt());
  Vector high = likelihood.information(mean + variance.cwiseSqrt());
  high = high.array().isFinite().select(high, low);
  // No site may be so uninformative that it swamps the others' eigenvalues.
  return ((low + high) / 2).cwiseMax(1e-4 * alone.cavity.variance.cwiseInverse());
}

// The remainder's slope, averaged over antithetic draws from the Gaussian model.
Vector average_slope(const GaussianModel& gaussian, const Factor& factor, const Control& control) {
  Random random(0, 0);
  SiteTile sites(gaussian);
  SiteValues values(gaussian.longest_tile());
  Vector z(gaussian.shared_count() + gaussian.sites());
  Vector shared;
  Vector sum = Vector::Zero(gaussian.sites());
  Vector count = Vector::Constant(gaussian.sites(), 1e-9);
  for (int draw = 0; draw < 2 * kDrawPairs; ++draw) {
    control.stop_if_cancelled();
    if (draw % 2 == 0) random.fill_normal(z);
    z = -z;
    factor.colour(z.data(), shared);
    for (const Span tile : gaussian.tiles()) {
      sites.load(tile, factor.site_sd(), shared);
      sites.place(z.data() + gaussian.shared_count() + tile.first, values);
      if (!std::isfinite(sites.score(values))) continue;
      sum.segment(tile.first, tile.count) += values.slope.head(tile.count);
      count.segment(tile.first, tile.count).array() += 1;
    }
  }
  return sum.cwiseQuotient(count);
}

// Moves the pseudo-observations until the remainder has no slope on average, keeping the best.
void level_remainder(GaussianModel& gaussian, const Propagation& alone, const Control& control) {
  Factor factor(gaussian);
  PseudoData best = gaussian.pseudo();
  Vector step = Vector::Zero(gaussian.sites());
  double least_error = kInfinity;
  for (int round = 0; round < kRounds; ++round) {
    gaussian.set_pseudo_data({best.value + step, best.precision}, alone.shared);
    if (!std::isfinite(factor.update(alone.hyperparameters))) break;
    const Vector slope = average_slope(gaussian, factor, control);
    const double own =
        factor.site_sd() > 0 ? std::pow(factor.site_sd(), 2) : alone.cavity.variance.mean();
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

}  // namespace

RotatedModel rotate_to_independence(const LatentModel& model, const Propagation& alone,
                                    const Control& control) {
  const Likelihood& likelihood = *model.likelihood;
  const Vector sd = average_information(likelihood, alone).cwiseSqrt().cwiseInverse();
  bool is_exact = likelihood.is_gaussian();
  BlockDiagonal basis;
  Vector precision(likelihood.sites());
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
  auto gaussian = std::make_unique<GaussianModel>(model, std::move(basis));
  gaussian->set_pseudo_data({std::move(value), precision}, alone.shared);
  if (!likelihood.is_gaussian()) level_remainder(*gaussian, alone, control);
  return {std::move(gaussian), is_exact};
}

}  // namespace smallarea
