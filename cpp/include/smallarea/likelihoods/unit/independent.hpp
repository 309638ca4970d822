// Independent outcomes from one family, each with its log-density multiplied by its weight.
#pragma once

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
  [[nodiscard]] double precision(double dispersion) const override;
  [[nodiscard]] double normaliser(double dispersion) const override;

 private:
  Family family_;
  UnitRows rows_;
  double total_weight_;
};

}  // namespace smallarea
