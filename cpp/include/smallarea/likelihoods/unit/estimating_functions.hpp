// The Gaussian likelihood of survey-weighted estimating functions (EFGL).
//
// The weighted scores are s(x) = A' W (y - mean(A x)). The functions `local s - shared_errors x`
// and `global' s` are independent standard normals. Each local one involves few unknowns.
#pragma once

#include "smallarea/likelihoods/links.hpp"
#include "smallarea/likelihoods/unit/rows.hpp"
#include "smallarea/sampler/joint/model.hpp"

namespace smallarea {

class EstimatingFunctions final : public JointLikelihood {
 public:
  EstimatingFunctions(Link link, UnitRows rows, const SparseMatrix& local,
                      const SparseMatrix& shared_errors, Matrix global);

  [[nodiscard]] Index unknowns() const override { return rows_.design->columns(); }
  double evaluate(const Vector& x, double dispersion, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override { return link_ == Link::identity; }
  [[nodiscard]] Information information(const Matrix& points, double dispersion) const override;

 private:
  Link link_;
  UnitRows rows_;
  SparseMatrix local_;          // (function, unknown)
  SparseMatrix shared_errors_;  // the same
  Matrix global_;               // (unknown, function)
};

}  // namespace smallarea
