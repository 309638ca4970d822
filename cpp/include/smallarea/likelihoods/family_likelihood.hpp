// Independent observations from any family, for area models.
#pragma once

#include "smallarea/likelihoods/unit/family.hpp"
#include "smallarea/sampler/likelihood.hpp"

namespace smallarea {

// Each outcome is a mean, and its amount is its effective size. Neither need be whole.
class FamilyLikelihood final : public Likelihood {
 public:
  // Without a parameter, the dispersion is one.
  FamilyLikelihood(const Family& family, Vector outcome, Vector amount, Parameters parameters);

  [[nodiscard]] Index sites() const override { return outcome_.size(); }
  [[nodiscard]] Vector start() const override;
  [[nodiscard]] Vector information(const Vector& predictor) const override;
  [[nodiscard]] bool is_gaussian() const override {
    return family_.dispersion() == Dispersion::quadratic && parameters.empty();
  }
  void evaluate(Span tile, const double* predictor, double* terms, double* slope) const override;
  [[nodiscard]] std::shared_ptr<const Likelihood> select(const Indices& chosen) const override;

 private:
  const Family& family_;
  Vector outcome_;
  Vector amount_;
  Vector dispersion_;  // the same in every row
};

}  // namespace smallarea
