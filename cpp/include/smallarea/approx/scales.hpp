// The approximate posterior of each area's own scale, under Student effects.
#pragma once

#include <optional>

#include "smallarea/model/student.hpp"
#include "smallarea/tuning.hpp"

namespace smallarea {

// Tabulates each area's mixing scale given h, as if the area's effect had been measured with a
// normal error. The density of the scale's score is linear between knots.
//
// A chain holds each scale's quantile in this table while h moves, as it holds z. The scales then
// follow h, and the sd and the degrees of freedom move almost as if they were integrated out.
class ScaleTable {
 public:
  // A wide density has this weight beside the fit, to cover scales that a normal error misjudges.
  explicit ScaleTable(double wide_weight);

  // Each area's effect is measured as `measured`, with the error variance `noise`.
  void tabulate(const MixingScale& prior, double area_sd, Vector measured, Vector noise);

  // Writes the scales at those quantiles, and the log of the prior's density over the table's.
  // The arrays hold only `rows`.
  void place(Span rows, const double* quantile, double* scale, double* log_weight) const;

  // Returns what the log weights of all the areas' `scales` would add up to if the table had no
  // error of interpolation. Unlike their sum, it is smooth in h.
  [[nodiscard]] double smooth_log_weight(const Vector& scales) const;

 private:
  std::array<double, kTuning.areas.scale_knots> wide_{};  // its heights, over a row's total
  double wide_weight_;
  std::optional<MixingScale> prior_;
  double area_sd_ = 0;
  Vector measured_;
  Vector noise_;
  Matrix heights_;   // has a row per area, and a column per knot
  Vector log_unit_;  // each row's heights are multiples of the exponential of this
  Vector total_;     // the area under each row's heights, with knots one apart
};

}  // namespace smallarea
