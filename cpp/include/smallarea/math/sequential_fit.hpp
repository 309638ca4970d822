// Least squares one observation at a time, by Givens rotations of a sparse triangular factor.
//
// A row's entries all lie on one path of the elimination tree (George and Heath, 1980), so each
// costs only the columns on that path.
#pragma once

#include "smallarea/math/types.hpp"

namespace smallarea {

class SequentialFit {
 public:
  // Each row later given must have its entries among those of one row of `design`. The unknowns
  // have independent normal priors about zero, and the errors have unit variance.
  SequentialFit(const SparseMatrix& design, const Vector& prior_sd);

  struct Row {
    const Indices& columns;
    Vector entries;
    double value;
  };
  struct Prediction {
    double error;     // the row's value minus its prediction
    double variance;  // the prediction's alone
  };

  // Predicts the row from those absorbed so far.
  Prediction predict(const Row& row);
  void absorb(const Row& row);

 private:
  // Spreads the row out in `work_`, and returns where its path starts.
  Index scatter(const Row& row);
  [[nodiscard]] Index parent(Index column) const;

  Eigen::VectorXi place_;
  SparseMatrix factor_;  // lower triangular; each column starts with its diagonal
  Vector rotated_values_;
  Vector work_;
};

}  // namespace smallarea
