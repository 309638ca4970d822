// Independent outcomes from one family, each a mean over the amount that its weight gives.
#pragma once

#include <string>

#include "smallarea/likelihoods/unit/family.hpp"
#include "smallarea/likelihoods/unit/rows.hpp"
#include "smallarea/sampler/joint/model.hpp"

namespace smallarea {

class IndependentOutcomes final : public JointLikelihood {
 public:
  IndependentOutcomes(const std::string& family, UnitRows rows);

  [[nodiscard]] Index unknowns() const override { return rows_.design->columns(); }
  double evaluate(const Vector& x, double dispersion, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override {
    return family_.dispersion() == Dispersion::quadratic;
  }
  [[nodiscard]] Information information(const Matrix& points, double dispersion) const override;
  [[nodiscard]] Scaling scaling(const Vector& origin, double dispersion) const override;

 private:
  [[nodiscard]] OutcomeTile all_rows() const {
    return {rows_.outcome, rows_.weight, {0, rows_.outcome.size()}};
  }

  const Family& family_;
  UnitRows rows_;
  Normaliser normaliser_;
};

}  // namespace smallarea
