#include "smallarea/math/sparse_factor.hpp"

#include <Eigen/OrderingMethods>
#include <algorithm>
#include <cmath>
#include <span>
#include <utility>

#include "smallarea/math/products.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {

void FillingCholesky::refactor(const SparseMatrix& upper, bool may_be_dense) {
  const Index size = upper.cols();
  if (supernodes_) {
    m_info = supernodes_->factorise(upper, m_matrix) ? Eigen::Success : Eigen::NumericalIssue;
    return;
  }
  if (dense_.size() == 0) {
    factorize(upper);
    if (info() != Eigen::Success) return;
    if (may_be_dense && 4 * m_matrix.nonZeros() > size * size) {
      dense_.resize(size, size);
    } else if (Supernodes::suit(m_matrix)) {
      supernodes_.emplace(upper, m_matrix);
    }
    return;
  }
  dense_.setZero();
  for (Index j = 0; j < size; ++j) {
    for (SparseMatrix::InnerIterator a(upper, j); a; ++a) dense_(j, a.row()) = a.value();
  }
  m_info = Eigen::NumericalIssue;
  Vector row(size);
  for (Index j = 0; j < size; ++j) {
    row.head(j) = -dense_.row(j).head(j);
    // Whole vectors are quicker than a remainder, and nothing above the diagonal is kept.
    const Index first = std::max<Index>(size - (size - j + 7) / 8 * 8, 0);
    add_columns({&dense_(first, 0), size - first, j, size}, row.data(), &dense_(first, j));
    if (!(dense_(j, j) > 0)) return;
    dense_.col(j).tail(size - j) *= 1 / std::sqrt(dense_(j, j));
    for (SparseMatrix::InnerIterator a(m_matrix, j); a; ++a) a.valueRef() = dense_(a.row(), j);
  }
  m_info = Eigen::Success;
}

Elimination::Elimination(Index size, std::initializer_list<const Entries*> entries, Index last)
    : place_(first_indices(size).cast<int>()) {
  build_pattern(entries);
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> order;
  Eigen::AMDOrdering<int>()(pattern_, order);
  std::ranges::stable_partition(std::span(order.indices().data(), size),
                                [&](int unknown) { return unknown >= last; });
  for (int place = 0; place < size; ++place) place_[order.indices()[place]] = place;
  build_pattern(entries);
}

DesignMatrix::Entry Elimination::placed(DesignMatrix::Entry entry) const {
  return std::minmax(place_[entry.first], place_[entry.second]);
}

void Elimination::build_pattern(std::initializer_list<const Entries*> entries) {
  const Index size = place_.size();
  std::vector<Eigen::Triplet<double, Index>> triplets;
  triplets.reserve(size);
  for (Index j = 0; j < size; ++j) triplets.emplace_back(j, j, 1.0);
  for (const Entries* list : entries) {
    for (const auto& entry : *list) {
      const auto [row, column] = placed(entry);
      triplets.emplace_back(row, column, 1.0);
    }
  }
  pattern_.resize(size, size);
  pattern_.setFromTriplets(triplets.begin(), triplets.end());
}

std::vector<Index> Elimination::slots_of(const Entries& entries) const {
  std::vector<Index> slots;
  slots.reserve(entries.size());
  const int* rows = pattern_.innerIndexPtr();
  for (const auto& entry : entries) {
    const auto [row, column] = placed(entry);
    const int* ends = pattern_.outerIndexPtr() + column;
    slots.push_back(std::lower_bound(rows + ends[0], rows + ends[1], row) - rows);
  }
  return slots;
}

SparseMatrix Elimination::filled(const std::vector<Index>& slots,
                                 const std::vector<double>& values) const {
  SparseMatrix matrix = pattern_;
  matrix.coeffs().setZero();
  for (std::size_t k = 0; k < slots.size(); ++k) matrix.valuePtr()[slots[k]] += values[k];
  return matrix;
}

SparseMatrix selected_inverse(const SparseCholesky& cholesky) {
  const SparseMatrix& lower = cholesky.matrixL().nestedExpression();
  SparseMatrix inverse = lower;
  const int* start = lower.outerIndexPtr();
  const int* row = lower.innerIndexPtr();
  const double* factor = lower.valuePtr();
  double* out = inverse.valuePtr();
  Vector column = Vector::Zero(lower.cols());
  Vector sum = column;
  for (Index j = lower.cols() - 1; j >= 0; --j) {
    const double pivot = factor[start[j]];
    for (int p = start[j] + 1; p < start[j + 1]; ++p) {
      column[row[p]] = factor[p] / pivot;
      sum[row[p]] = 0;
    }
    for (int p = start[j] + 1; p < start[j + 1]; ++p) {
      const int k = row[p];
      sum[k] += column[k] * out[start[k]];
      for (int q = start[k] + 1; q < start[k + 1]; ++q) {
        sum[row[q]] += column[k] * out[q];
        sum[k] += column[row[q]] * out[q];
      }
    }
    out[start[j]] = 1 / (pivot * pivot);
    for (int p = start[j] + 1; p < start[j + 1]; ++p) {
      out[p] = -sum[row[p]];
      out[start[j]] += std::exchange(column[row[p]], 0) * sum[row[p]];
    }
  }
  return inverse;
}

Vector inverse_diagonal(const SparseMatrix& matrix) {
  require(matrix.rows() > 0 && matrix.rows() == matrix.cols(), "matrix must be square");
  Elimination::Entries entries;
  std::vector<double> values;
  for (Index column = 0; column < matrix.cols(); ++column) {
    for (SparseMatrix::InnerIterator a(matrix, column); a && a.row() <= column; ++a) {
      entries.emplace_back(a.row(), column);
      values.push_back(a.value());
    }
  }
  const Elimination elimination(matrix.rows(), {&entries});
  const SparseCholesky cholesky(elimination.filled(elimination.slots_of(entries), values));
  require(cholesky.info() == Eigen::Success, "matrix must be positive definite");
  const SparseMatrix inverse = selected_inverse(cholesky);
  Vector diagonal(matrix.rows());
  for (Index j = 0; j < diagonal.size(); ++j)
    diagonal[j] = inverse.coeff(elimination.place(j), elimination.place(j));
  return diagonal;
}

double log_determinant(const SparseCholesky& cholesky) {
  // Each column of L starts with its diagonal entry.
  const auto& lower = cholesky.matrixL().nestedExpression();
  double sum = 0;
  for (Index j = 0; j < lower.cols(); ++j) {
    sum += std::log(lower.valuePtr()[lower.outerIndexPtr()[j]]);
  }
  return sum;
}

}  // namespace smallarea
