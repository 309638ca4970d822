#include "smallarea/math/sequential_fit.hpp"

#include <Eigen/SparseCholesky>
#include <algorithm>
#include <cmath>
#include <utility>

namespace smallarea {

SequentialFit::SequentialFit(const SparseMatrix& design, const Vector& prior_sd)
    : rotated_values_(Vector::Zero(design.cols())), work_(rotated_values_) {
  // Any positive definite matrix with the pattern of the normal equations gives their factor's.
  SparseMatrix pattern = design;
  pattern.coeffs().setConstant(1);
  SparseMatrix identity(design.cols(), design.cols());
  identity.setIdentity();
  const SparseMatrix transposed = pattern.transpose();
  const SparseMatrix gram = transposed * pattern;
  const Eigen::SimplicialLLT<SparseMatrix> cholesky(gram + identity);
  place_ = cholesky.permutationP().indices();
  factor_ = cholesky.matrixL().nestedExpression();
  factor_.coeffs().setZero();
  for (Index j = 0; j < design.cols(); ++j) {
    factor_.valuePtr()[factor_.outerIndexPtr()[place_[j]]] = 1 / prior_sd[j];
  }
}

Index SequentialFit::scatter(const Row& row) {
  Index first = work_.size();
  for (Index k = 0; k < row.columns.size(); ++k) {
    const Index place = place_[row.columns[k]];
    work_[place] = row.entries[k];
    first = std::min(first, place);
  }
  return first;
}

Index SequentialFit::parent(Index column) const {
  const Index second = factor_.outerIndexPtr()[column] + 1;
  return second < factor_.outerIndexPtr()[column + 1] ? factor_.innerIndexPtr()[second]
                                                      : work_.size();
}

SequentialFit::Prediction SequentialFit::predict(const Row& row) {
  Prediction prediction{row.value, 0};
  for (Index j = scatter(row); j < work_.size(); j = parent(j)) {
    SparseMatrix::InnerIterator entry(factor_, j);
    const double weight = std::exchange(work_[j], 0) / entry.value();
    for (++entry; entry; ++entry) work_[entry.row()] -= weight * entry.value();
    prediction.error -= weight * rotated_values_[j];
    prediction.variance += weight * weight;
  }
  return prediction;
}

void SequentialFit::absorb(const Row& row) {
  double value = row.value;
  for (Index j = scatter(row); j < work_.size(); j = parent(j)) {
    SparseMatrix::InnerIterator entry(factor_, j);
    const double length = std::hypot(entry.value(), work_[j]);
    const double cosine = entry.value() / length;
    const double sine = work_[j] / length;
    const auto rotate = [=](double& kept, double& passed) {
      passed = cosine * passed - sine * std::exchange(kept, cosine * kept + sine * passed);
    };
    for (; entry; ++entry) rotate(entry.valueRef(), work_[entry.row()]);
    rotate(rotated_values_[j], value);
    work_[j] = 0;
  }
}

}  // namespace smallarea
