// Independent direct estimates, each normal about its area's value on the natural scale.
#pragma once

#include "smallarea/likelihoods/links.hpp"
#include "smallarea/sampler/likelihood.hpp"

namespace smallarea {

class AreaLikelihood : public Likelihood {
 public:
  // The sampling variance is `dispersion * spread(value)^power`, so known when `power` is 0.
  // With power 1 it is at least dispersion^2 / (2 pi): below that, the normal density would give
  // a count of zero a probability above one.
  AreaLikelihood(Link link, Vector direct, const Vector& dispersion, int power);

  [[nodiscard]] Index sites() const override { return direct_.size(); }
  [[nodiscard]] Vector start() const override;
  [[nodiscard]] Vector information(const Vector& predictor) const override;
  [[nodiscard]] bool is_gaussian() const override { return link_ == Link::identity; }
  void evaluate(Span tile, const double* predictor, double* terms, double* slope) const override;
  [[nodiscard]] std::shared_ptr<const Likelihood> select(const Indices& chosen) const override;

 protected:
  // For known variances: (direct - value) / se, and the derivative of value / se.
  void standardise(Span tile, const double* predictor, double* error, double* error_slope) const;

 private:
  Link link_;
  Vector direct_;
  Vector inverse_dispersion_;
  int power_;
};

}  // namespace smallarea
