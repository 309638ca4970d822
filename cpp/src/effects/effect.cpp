#include "smallarea/effects/effect.hpp"

#include <algorithm>

namespace smallarea {

Conditionals conditionals(const Effect& effect, const Eigen::Ref<const Matrix>& values,
                          const Matrix& parameters, Index count) {
  require(values.rows() == effect.size() && count >= 0 && count <= effect.size() &&
              parameters.rows() == effect.hyperparameter_count() &&
              parameters.cols() == values.cols(),
          "values and parameters must match the effect");
  const std::vector<Design::Entry> entries = effect.precision_entries();
  Conditionals found{values.topRows(count), Matrix::Zero(count, values.cols())};
  std::vector<double> precision;
  Vector pull;
  for (Index draw = 0; draw < values.cols(); ++draw) {
    EffectParameters given{};
    std::ranges::copy(parameters.col(draw), given.begin());
    precision.clear();
    effect.append_precision(given, precision);
    quadratic_form(entries, precision, values.col(draw), pull);
    for (std::size_t k = 0; k < entries.size(); ++k) {
      const auto [row, column] = entries[k];
      if (row != column || row >= count) continue;
      found.variance(row, draw) = 1 / precision[k];
      found.mean(row, draw) -= pull[row] / precision[k];
    }
  }
  return found;
}

}  // namespace smallarea
