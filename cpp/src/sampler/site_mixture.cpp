#include "smallarea/sampler/site_mixture.hpp"

#include <algorithm>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {

SiteMixture::SiteMixture(const SiteFits& fits, Index longest_tile, double fitted_share)
    : fits_(fits),
      fitted_share_(fitted_share),
      mean_(longest_tile, 3),
      sd_(longest_tile, 3),
      inverse_sd_(longest_tile, 3) {}

void SiteMixture::load(Span tile, const double* prior_mean, const double* prior_sd) {
  count_ = tile.count;
  std::copy_n(prior_mean, count_, mean_.col(kPrior).data());
  std::copy_n(prior_sd, count_, sd_.col(kPrior).data());
  double* prior_inverse = inverse_sd_.col(kPrior).data();
  vector_for(count_, [=](Index i) { prior_inverse[i] = 1 / prior_sd[i]; });
  for (const Index component : {kFitted, kOwnData}) {
    const PseudoData& pseudo = component == kFitted ? fits_.fitted : fits_.own_data;
    const double* value = pseudo.value.data() + tile.first;
    const double* precision = pseudo.precision.data() + tile.first;
    double* mean = mean_.col(component).data();
    double* sd = sd_.col(component).data();
    double* inverse = inverse_sd_.col(component).data();
    vector_for(count_, [=](Index i) {
      const double odds = prior_sd[i] * prior_sd[i] * precision[i];
      const double root_k = lane::inverse_sqrt(1 + odds);
      mean[i] = root_k * root_k * (prior_mean[i] + odds * value[i]);
      sd[i] = root_k * prior_sd[i];
      inverse[i] = root_k * (1 + odds) * prior_inverse[i];
    });
  }
}

void SiteMixture::place(const double* uniform, const double* normal, double* predictor) const {
  const Index stride = mean_.rows();
  vector_for(count_, [=, side = share(kPrior), mean = mean_.data(), sd = sd_.data()](Index i) {
    const auto draw = [=](Index k) {
      return mean[k * stride + i] + sd[k * stride + i] * normal[i];
    };
    const double prior = draw(kPrior);
    const double fitted = draw(kFitted);
    const double own_data = draw(kOwnData);
    const double other = uniform[i] < side ? prior : own_data;
    predictor[i] = uniform[i] < 2 * side ? other : fitted;
  });
}

void SiteMixture::log_weight(const double* predictor, double* out) const {
  const Index stride = mean_.rows();
  vector_for(count_, [=, side = share(kPrior), main = share(kFitted), mean = mean_.data(),
                      inverse_sd = inverse_sd_.data(), prior_sd = sd(kPrior)](Index i) {
    const auto inverse = [=](Index k) { return inverse_sd[k * stride + i]; };
    const auto exponent = [=](Index k) {
      return -lane::square((predictor[i] - mean[k * stride + i]) * inverse(k)) / 2;
    };
    const double prior = exponent(kPrior);
    const double fitted = exponent(kFitted);
    const double own_data = exponent(kOwnData);
    const double top = lane::at_least(prior, lane::at_least(fitted, own_data));
    const double density = side * inverse(kPrior) * lane::exp(prior - top) +
                           main * inverse(kFitted) * lane::exp(fitted - top) +
                           side * inverse(kOwnData) * lane::exp(own_data - top);
    out[i] = prior - top - lane::log(density * prior_sd[i]);
  });
}

}  // namespace smallarea
