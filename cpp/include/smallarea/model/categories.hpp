// Outcomes that are one of several categories, with or without an order.
#pragma once

#include "smallarea/model/joint_model.hpp"

namespace smallarea {

// Turns predictors, with a column per category, into shares. Only the first `rows` rows are used.
// Afterwards, the log of a row's sum of exponentials is `largest + log(total)`.
void softmax(Index rows, Index categories, const Matrix& predictors, Matrix& shares,
             double* largest, double* total);

// Repeats an effect independently for each category, with the category varying fastest. Unless
// `sds` is empty, each category takes its own from there, in place of the effect's first parameter.
std::shared_ptr<Effect> for_each_category(std::shared_ptr<const Effect> effect, Index categories,
                                          const Parameters& sds);

// Each row of the design has a count of each category. The counts may be weighted.
class CategoryCounts : public JointLikelihood {
 public:
  CategoryCounts(std::shared_ptr<const DesignMatrix> design, Matrix counts);

  [[nodiscard]] bool is_gaussian() const final { return false; }

 protected:
  [[nodiscard]] Index categories() const { return counts_.cols(); }

  std::shared_ptr<const DesignMatrix> design_;
  Matrix counts_;
  std::vector<Span> tiles_;
};

// The multinomial logit. Each column of the design has an unknown for every category, with the
// category varying fastest. None is a reference, so only the prior fixes what they have in common.
class UnorderedOutcomes final : public CategoryCounts {
 public:
  UnorderedOutcomes(std::shared_ptr<const DesignMatrix> design, Matrix counts);

  [[nodiscard]] Index unknowns() const override { return design_->columns() * categories(); }
  [[nodiscard]] Index bundle_size() const override { return categories(); }
  double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] Information information(const Matrix& points,
                                        ParameterValues values) const override;

 private:
  // Calls `visit(tile, predictors, shares, largest, total)` for each tile, as `softmax` leaves
  // them.
  template <class Visitor>
  void for_shares(const Vector& x, Visitor visit) const;

  Vector totals_;
};

// The cumulative logit: logit P(y <= k) is threshold k less the row's predictor.
//
// The thresholds' mean is zero, under any weights in `anchor`. After the design's unknowns comes
// one for each gap between them, whose log is `gap_centre + gap_scale * unknown`, so that they are
// always in order.
class OrderedOutcomes final : public CategoryCounts {
 public:
  OrderedOutcomes(std::shared_ptr<const DesignMatrix> design, Matrix counts, Vector gap_centre,
                  Vector gap_scale, const std::optional<Vector>& anchor);

  [[nodiscard]] Index unknowns() const override { return design_->columns() + gap_centre_.size(); }
  double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] Information information(const Matrix& points,
                                        ParameterValues values) const override;

 private:
  [[nodiscard]] Vector gaps_at(const Vector& x) const;

  Vector gap_centre_;
  Vector gap_scale_;
  Vector inner_totals_;  // of the categories between the thresholds
  Matrix placing_;       // takes the gaps to the thresholds
};

}  // namespace smallarea
