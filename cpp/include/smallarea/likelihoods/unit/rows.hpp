// Rows of a survey: each has a linear predictor, an outcome and a weight.
#pragma once

#include <memory>
#include <utility>
#include <vector>

#include "smallarea/math/design.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {

struct UnitRows {
  UnitRows(std::shared_ptr<const DesignMatrix> design, Vector outcome, Vector weight)
      : design(std::move(design)),
        outcome(std::move(outcome)),
        weight(std::move(weight)),
        tiles(tiles_of(this->outcome.size())) {
    require(this->design && this->design->has_gram(), "design must list its Gram entries");
    require(
        this->design->rows() == this->outcome.size() && this->weight.size() == this->outcome.size(),
        "design, outcome and weight must have the same rows");
  }

  // A' diag(value) A, with `value(outcome, weight, predictor)` averaged over the `points`.
  template <class Value>
  [[nodiscard]] SparseMatrix averaged_gram(const Matrix& points, Value value) const;

  std::shared_ptr<const DesignMatrix> design;
  Vector outcome;
  Vector weight;
  std::vector<Span> tiles;
};

template <class Value>
SparseMatrix UnitRows::averaged_gram(const Matrix& points, Value value) const {
  Vector sum = Vector::Zero(outcome.size());
  for (const auto& point : points.colwise()) {
    const Vector predictor = design->times(point);
    vector_for(sum.size(),
               [=, sum = sum.data(), y = outcome.data(), w = weight.data(),
                eta = predictor.data()](Index i) { sum[i] += value(y[i], w[i], eta[i]); });
  }
  return design->gram(sum / static_cast<double>(points.cols()));
}

}  // namespace smallarea
