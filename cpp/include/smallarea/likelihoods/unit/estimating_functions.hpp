// The Gaussian likelihood of survey-weighted estimating functions (EFGL).
//
// The weighted scores are s(x) = A' W (y - mean(A x)). The functions `local s - shared_errors x`
// and `global' s` are independent standard normals. Each local one involves few unknowns.
#pragma once

#include "smallarea/likelihoods/links.hpp"
#include "smallarea/likelihoods/unit/rows.hpp"
#include "smallarea/sampler/joint/model.hpp"

namespace smallarea {

// A normal curve is a poor likelihood for a proportion of few events. The first local functions may
// instead be read as binomial shares, whose trials give them the same variance at the pilot fit.
struct Proportions {
  Vector observed;
  Vector unit;    // the function is (observed - mean) / unit
  Vector spread;  // mean (1 - mean) at the pilot fit
};

class EstimatingFunctions final : public JointLikelihood {
 public:
  EstimatingFunctions(Link link, UnitRows rows, const SparseMatrix& local,
                      const SparseMatrix& shared_errors, Matrix global, Proportions proportions);

  [[nodiscard]] Index unknowns() const override { return rows_.design->columns(); }
  double evaluate(const Vector& x, double dispersion, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override { return link_ == Link::identity; }
  [[nodiscard]] Information information(const Matrix& points, double dispersion) const override;

 private:
  // Writes s(x), and leaves the slope of each row's weighted mean in `scratch`, after one tile.
  void find_scores(const Vector& x, Vector& scores, Vector& scratch) const;
  [[nodiscard]] double mean_of(Index proportion, double function) const;
  // The log-likelihood of the local functions. Each argument becomes the slope in it, the first
  // with its sign reversed.
  double score_local(Vector& functions, Vector& errors) const;

  Link link_;
  UnitRows rows_;
  SparseMatrix local_;          // (function, unknown)
  SparseMatrix shared_errors_;  // the same
  Matrix global_;               // (unknown, function)
  Proportions proportions_;
};

}  // namespace smallarea
