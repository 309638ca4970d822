#include "smallarea/likelihoods/area.hpp"

#include <numbers>
#include <utility>

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// The sampling variance over the dispersion, and its derivative in the value.
struct VarianceShape {
  double size;
  double slope;
};

template <class LinkType>
VarianceShape variance_shape(double value, double inverse_dispersion, bool squared) {
  const double spread = LinkType::spread(value);
  const double size = spread * (squared ? spread : 1);
  const double slope = LinkType::spread_slope(value) * (squared ? 2 * spread : 1);
  const double count_floor = 1 / (2 * std::numbers::pi * inverse_dispersion);
  const double floor = squared ? 1e-300 : count_floor;
  return {lane::at_least(size, floor), size < floor ? 0 : slope};
}

template <class LinkType, bool Squared>
void evaluate_value_dependent(Index count, const double* direct, const double* inverse_dispersion,
                              const double* predictor, double* terms, double* slope) {
  vector_for(count, [=](Index i) {
    const double value = LinkType::value(predictor[i]);
    const auto shape = variance_shape<LinkType>(value, inverse_dispersion[i], Squared);
    const double inverse_shape = 1 / shape.size;
    const double score = (direct[i] - value) * inverse_dispersion[i] * inverse_shape;
    const double misfit = score * (direct[i] - value);
    terms[i] = -(misfit + lane::log(shape.size * inverse_dispersion[i])) / 2;
    slope[i] = LinkType::slope(value) * (score + (misfit - 1) * shape.slope * inverse_shape / 2);
  });
}

}  // namespace

AreaLikelihood::AreaLikelihood(Link link, Vector direct, const Vector& dispersion, int power)
    : link_(link),
      direct_(std::move(direct)),
      inverse_dispersion_(dispersion.cwiseInverse()),
      power_(power) {
  require(dispersion.size() == direct_.size(), "dispersion must have one value per estimate");
  require(direct_.allFinite(), "direct must be finite");
  require(
      (dispersion.array() > 0).all() && dispersion.allFinite() && inverse_dispersion_.allFinite(),
      "dispersion must be positive and finite");
  require(power >= 0 && power <= 2, "power must be 0, 1 or 2");
  require(power == 0 || link != Link::identity, "power must be 0 under the identity link");
}

Vector AreaLikelihood::start() const {
  Vector predictor(sites());
  with_link(link_, [&]<class LinkType>(LinkType) {
    for (Index i = 0; i < sites(); ++i) {
      // The smallest value that the estimate can tell from zero.
      const double dispersion = 1 / inverse_dispersion_[i];
      double resolution = std::sqrt(dispersion);
      if (power_ == 1) resolution = dispersion;
      if (power_ == 2) resolution = std::abs(direct_[i]);
      predictor[i] = LinkType::start(direct_[i], resolution);
    }
  });
  return predictor;
}

Vector AreaLikelihood::information(const Vector& predictor) const {
  Vector out = inverse_dispersion_;
  with_link(link_, [&]<class LinkType>(LinkType) {
    for (Index i = 0; i < sites(); ++i) {
      const double value = LinkType::value(predictor[i]);
      if (power_ > 0) out[i] /= variance_shape<LinkType>(value, out[i], power_ == 2).size;
      out[i] *= lane::square(LinkType::slope(value));
    }
  });
  return out;
}

void AreaLikelihood::evaluate(Span tile, const double* predictor, double* terms,
                              double* slope) const {
  const double* direct = direct_.data() + tile.first;
  const double* precision = inverse_dispersion_.data() + tile.first;
  with_link(link_, [&]<class LinkType>(LinkType) {
    if (power_ > 0) {
      const auto kernel = power_ == 2 ? evaluate_value_dependent<LinkType, true>
                                      : evaluate_value_dependent<LinkType, false>;
      kernel(tile.count, direct, precision, predictor, terms, slope);
      return;
    }
    vector_for(tile.count, [=](Index i) {
      const double value = LinkType::value(predictor[i]);
      const double error = direct[i] - value;
      const double score = error * precision[i];
      terms[i] = -score * error / 2;
      slope[i] = score * LinkType::slope(value);
    });
  });
}

void AreaLikelihood::standardise(Span tile, const double* predictor, double* error,
                                 double* error_slope) const {
  const double* direct = direct_.data() + tile.first;
  const double* precision = inverse_dispersion_.data() + tile.first;
  with_link(link_, [&]<class LinkType>(LinkType) {
    vector_for(tile.count, [=](Index i) {
      const double value = LinkType::value(predictor[i]);
      const double inverse_se = std::sqrt(precision[i]);
      error[i] = (direct[i] - value) * inverse_se;
      error_slope[i] = LinkType::slope(value) * inverse_se;
    });
  });
}

std::shared_ptr<const Likelihood> AreaLikelihood::select(const Indices& chosen) const {
  return std::make_shared<AreaLikelihood>(link_, direct_(chosen),
                                          inverse_dispersion_(chosen).cwiseInverse(), power_);
}

}  // namespace smallarea
