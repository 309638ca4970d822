// Independent outcomes from one family, each a mean over the amount that its weight gives.
#pragma once

#include <string>

#include "smallarea/likelihoods/unit/family.hpp"
#include "smallarea/likelihoods/unit/rows.hpp"
#include "smallarea/sampler/joint/model.hpp"

namespace smallarea {

class IndependentOutcomes final : public JointLikelihood {
 public:
  // Each row's density, with its normaliser, is raised to its `power`, such as a survey weight.
  IndependentOutcomes(const std::string& family, UnitRows rows, Parameters parameters,
                      std::optional<Vector> power);

  [[nodiscard]] Index unknowns() const override { return rows_.design->columns(); }
  double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override {
    return family_.dispersion() == Dispersion::quadratic;
  }
  [[nodiscard]] Information information(const Matrix& points,
                                        ParameterValues values) const override;
  [[nodiscard]] Scaling scaling(const Vector& origin, ParameterValues values) const override;

 private:
  [[nodiscard]] OutcomeTile rows_in(Span tile) const {
    return {rows_.outcome, rows_.weight, tile, power_ ? power_->data() : nullptr};
  }
  [[nodiscard]] OutcomeTile all_rows() const { return rows_in({0, rows_.outcome.size()}); }

  const Family& family_;
  UnitRows rows_;
  std::optional<Vector> power_;
  Normaliser normaliser_;
};

}  // namespace smallarea
