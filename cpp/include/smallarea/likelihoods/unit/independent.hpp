// Independent outcomes from one family, each a mean over the amount that its weight gives.
#pragma once

#include <map>

#include "smallarea/likelihoods/unit/families.hpp"
#include "smallarea/likelihoods/unit/rows.hpp"
#include "smallarea/sampler/joint/model.hpp"

namespace smallarea {

class IndependentOutcomes final : public JointLikelihood {
 public:
  IndependentOutcomes(Family family, UnitRows rows);

  [[nodiscard]] Index unknowns() const override { return rows_.design->columns(); }
  double evaluate(const Vector& x, double dispersion, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override { return family_ == Family::normal; }
  [[nodiscard]] Information information(const Matrix& points, double dispersion) const override;
  [[nodiscard]] Scaling scaling(const Vector& origin, double dispersion) const override;

 private:
  // The part of the log-likelihood that depends on the dispersion and not on x.
  [[nodiscard]] double normaliser(double dispersion) const;

  Family family_;
  UnitRows rows_;
  double total_weight_;
  double total_log_ = 0;             // of gamma outcomes
  std::map<double, double> counts_;  // how many rows have each negative binomial count
};

}  // namespace smallarea
