// The sparse Cholesky factor of a matrix whose values change, and whose pattern does not.
#pragma once

#include <Eigen/SparseCholesky>
#include <initializer_list>
#include <optional>
#include <vector>

#include "smallarea/math/design_matrix.hpp"
#include "smallarea/math/supernodes.hpp"

namespace smallarea {

using SparseCholesky =
    Eigen::SimplicialLLT<SparseMatrix, Eigen::Upper, Eigen::NaturalOrdering<int>>;

// The same factor, found by dense vector arithmetic if that is asked for and it is mostly full.
// A hundred columns then take about a fifth of the time. Otherwise long columns go by supernodes.
class FillingCholesky : public SparseCholesky {
 public:
  // The pattern must have been analysed.
  void refactor(const SparseMatrix& upper, bool may_be_dense);

 private:
  Matrix dense_;  // this is empty until a sparse factorisation has shown the factor to be full
  std::optional<Supernodes> supernodes_;
};

// An order of elimination, found once, and the matrix's upper triangle in that order.
class Elimination {
 public:
  using Entries = std::vector<DesignMatrix::Entry>;

  Elimination() = default;
  // The diagonal and the `entries`, from either triangle. The first `last` unknowns come last.
  Elimination(Index size, std::initializer_list<const Entries*> entries, Index last = 0);

  [[nodiscard]] Index place(Index unknown) const { return place_[unknown]; }
  [[nodiscard]] const SparseMatrix& pattern() const { return pattern_; }
  // Where each entry lies among the values of `pattern`.
  [[nodiscard]] std::vector<Index> slots_of(const Entries& entries) const;
  // The matrix that has those values in those slots.
  [[nodiscard]] SparseMatrix filled(const std::vector<Index>& slots,
                                    const std::vector<double>& values) const;

 private:
  [[nodiscard]] DesignMatrix::Entry placed(DesignMatrix::Entry entry) const;
  void build_pattern(std::initializer_list<const Entries*> entries);

  Eigen::VectorXi place_;
  SparseMatrix pattern_;
};

// log det L
double log_determinant(const SparseCholesky& cholesky);

// The entries of (L L')^-1 where L has one, by Takahashi's recursion. Cost: a few factorisations.
SparseMatrix selected_inverse(const SparseCholesky& cholesky);

// Returns the diagonal of the inverse of a positive definite matrix, given with both triangles.
Vector inverse_diagonal(const SparseMatrix& matrix);

}  // namespace smallarea
