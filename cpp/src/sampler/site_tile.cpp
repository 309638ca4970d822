#include "smallarea/sampler/site_tile.hpp"

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {

SiteTile::SiteTile(const GaussianModel& gaussian, Interior* interior)
    : gaussian_(gaussian),
      basis_(gaussian.basis()),
      interior_(interior),
      mean_(gaussian.longest_tile()),
      centre_(mean_.size()),
      root_shrinkage_(mean_.size()),
      scratch_(mean_.size()) {}

void SiteTile::load(Span tile, double site_sd, const Vector& shared) {
  tile_ = tile;
  site_sd_ = site_sd;
  if (interior_ != nullptr) interior_->load(tile, site_sd, shared);
  gaussian_.design().multiply(tile, shared, mean_.data());
  const double* value = gaussian_.pseudo().value.data() + tile.first;
  const double* precision = gaussian_.pseudo().precision.data() + tile.first;
  const double* mean = mean_.data();
  double* centre = centre_.data();
  double* root = root_shrinkage_.data();
  vector_for(tile.count, [=](Index i) {
    const double odds = site_sd * site_sd * precision[i];
    const double root_k = lane::inverse_sqrt(1 + odds);
    root[i] = root_k;
    centre[i] = root_k * root_k * (mean[i] + odds * value[i]);
  });
}

const double* SiteTile::prior_mean() {
  if (basis_ == nullptr) return mean_.data();
  basis_->multiply(tile_, mean_.data(), scratch_.data());
  return scratch_.data();
}

void SiteTile::place(const double* z, SiteValues& values) const {
  double* out = rotated(values);
  vector_for(tile_.count,
             [=, sd = site_sd_, centre = centre_.data(), root = root_shrinkage_.data()](Index i) {
               out[i] = centre[i] + sd * root[i] * z[i];
             });
  if (basis_ != nullptr) basis_->multiply(tile_, out, values.predictor.data());
}

void SiteTile::whiten(SiteValues& values, double* z) const {
  double* in = rotated(values);
  if (basis_ != nullptr) basis_->multiply_transposed(tile_, values.predictor.data(), in);
  vector_for(tile_.count,
             [=, sd = site_sd_, centre = centre_.data(), root = root_shrinkage_.data()](Index i) {
               z[i] = (in[i] - centre[i]) / (sd * root[i]);
             });
}

double SiteTile::score(SiteValues& values) {
  double* remainder = values.remainder.data();
  double* slope = values.slope.data();
  double* unrotated_slope = basis_ != nullptr ? scratch_.data() : slope;
  if (interior_ != nullptr) {
    interior_->evaluate(values.predictor.data(), remainder, unrotated_slope);
  } else {
    gaussian_.model().likelihood->evaluate(tile_, values.predictor.data(), remainder,
                                           unrotated_slope);
  }
  if (basis_ != nullptr) basis_->multiply_transposed(tile_, scratch_.data(), slope);
  const double* predictor = rotated(values);
  const double* value = gaussian_.pseudo().value.data() + tile_.first;
  const double* precision = gaussian_.pseudo().precision.data() + tile_.first;
  return vector_sum(tile_.count, [=](Index i) {
    const double error = predictor[i] - value[i];
    const double pull = precision[i] * error;
    const double term = remainder[i] + pull * error / 2;
    slope[i] += pull;
    remainder[i] = term;
    return term;
  });
}

void SiteTile::add_gradient(const SiteValues& values, Vector& shared_gradient,
                            double* site_gradient) {
  const double* slope = values.slope.data();
  const double* root = root_shrinkage_.data();
  double* damped = scratch_.data();
  vector_for(tile_.count, [=](Index i) { damped[i] = root[i] * root[i] * slope[i]; });
  gaussian_.design().add_transposed(tile_, damped, shared_gradient);
  if (interior_ != nullptr) interior_->add_gradient(shared_gradient);
  if (site_gradient == nullptr) return;
  vector_for(tile_.count,
             [=, sd = site_sd_](Index i) { site_gradient[i] = sd * root[i] * slope[i]; });
}

}  // namespace smallarea
