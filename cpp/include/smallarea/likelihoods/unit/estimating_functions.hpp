// The Gaussian likelihood of survey-weighted estimating functions (EFGL).
//
// The weighted scores are s(x) = A' W (y - mean(A x)). The functions `local s - shared_errors x`
// and `global' s` are independent standard normals. Each local one involves few unknowns.
#pragma once

#include "smallarea/likelihoods/links.hpp"
#include "smallarea/likelihoods/unit/family.hpp"
#include "smallarea/likelihoods/unit/rows.hpp"
#include "smallarea/sampler/joint/model.hpp"

namespace smallarea {

// A normal curve is a poor likelihood for a share of few events, or for a skewed amount. The first
// local functions may instead be read as the means of groups, which follow a family. Under the log
// link those means are positive, and under any other they are shares.
struct GroupMeans {
  std::string family;
  Vector observed;
  Vector unit;  // function k is (observed[k] - mean[k]) / unit[k]
  Vector amount;
  double dispersion;
  Vector power;        // the exponent of the family's density
  Vector pilot_slope;  // the derivative of the mean in its link, at the pilot fit
};

class EstimatingFunctions final : public JointLikelihood {
 public:
  EstimatingFunctions(Link link, UnitRows rows, const SparseMatrix& local,
                      const SparseMatrix& shared_errors, Matrix global,
                      std::optional<GroupMeans> means);

  [[nodiscard]] Index unknowns() const override { return rows_.design->columns(); }
  double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override {
    return link_ == Link::identity && groups() == 0;
  }
  [[nodiscard]] Information information(const Matrix& points,
                                        ParameterValues values) const override;

 private:
  // Writes s(x), and leaves the slope of each row's weighted mean in `scratch`, after one tile.
  void find_scores(const Vector& x, Vector& scores, Vector& scratch) const;
  [[nodiscard]] Index groups() const { return means_.observed.size(); }
  [[nodiscard]] OutcomeTile group_rows() const {
    return {means_.observed, means_.amount, {0, groups()}, means_.power.data()};
  }
  // Holds a group's mean inside the range of its link.
  [[nodiscard]] double in_range(Index group, double mean) const;
  [[nodiscard]] double mean_of(Index group, double function) const;
  [[nodiscard]] double link_of(double mean) const;
  [[nodiscard]] double slope_at(double mean) const;
  // Returns the log-likelihood of the local functions. Each argument becomes the slope in it, the
  // first with its sign reversed.
  double score_local(Vector& functions, Vector& errors) const;

  Link link_;
  UnitRows rows_;
  SparseMatrix local_;          // (function, unknown)
  SparseMatrix shared_errors_;  // the same
  Matrix global_;               // (unknown, function)
  GroupMeans means_;
  const Family* family_;  // null without group means
};

}  // namespace smallarea
