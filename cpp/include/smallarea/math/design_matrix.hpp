// A design matrix A, split into dense columns and sparse (indicator) ones, used a tile at a time.
#pragma once

#include <utility>
#include <vector>

#include "smallarea/math/layers.hpp"

namespace smallarea {

// The rows of `matrix` that are `chosen`, in that order.
SparseMatrix rows_of(const SparseMatrix& matrix, const Indices& chosen);

class DesignMatrix {
 public:
  using Entry = std::pair<Index, Index>;

  using DenseView = Eigen::Ref<const Matrix, 0, Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>>;

  // The Gram entries take the square of a row's length to list, so that is done only on request.
  explicit DesignMatrix(const SparseMatrix& matrix, bool with_gram = false);
  // The columns of `dense`, and then those of `sparse`.
  DesignMatrix(const DenseView& dense, const SparseMatrix& sparse, bool with_gram);

  [[nodiscard]] Index rows() const { return sparse_.rows(); }
  [[nodiscard]] Index columns() const { return sparse_.cols(); }

  // In these products, arrays indexed by row hold the tile's rows only.
  // out = A x
  void multiply(Span tile, const Vector& x, double* out) const;
  // out += A x
  void add_product(Span tile, const Vector& x, double* out) const;
  [[nodiscard]] Vector times(const Vector& x) const;
  // out += A' values
  void add_transposed(Span tile, const double* values, Vector& out) const;

  // The entries of one triangle of A' W A that can be non-zero.
  [[nodiscard]] const std::vector<Entry>& gram_entries() const { return gram_entries_; }
  // Adds the tile's share of those entries. `scratch` has room for a tile.
  void add_gram(Span tile, const double* weights, double* scratch, Vector& out) const;
  [[nodiscard]] bool has_gram() const { return std::ssize(mixed_entry_) == columns(); }
  // Both triangles of A' W A.
  [[nodiscard]] SparseMatrix gram(const Vector& weights) const;

 private:
  void list_gram_entries();

  // A run of dense columns is used in place, so coefficients need no gathering.
  std::vector<Span> dense_runs_;
  std::vector<Index> dense_columns_;
  Matrix dense_;
  SparseRows sparse_;  // as wide as A, with the dense columns empty
  Layers layers_;      // the same entries

  std::vector<Entry> gram_entries_;
  std::vector<Index> mixed_entry_;  // per sparse column: its first product with a dense one
  Layers sparse_products_;          // (row, Gram entry): a product of two sparse columns
};

// out = Q r, for the symmetric Q with those entries in one triangle. Returns r' Q r.
double quadratic_form(const std::vector<DesignMatrix::Entry>& entries,
                      const std::vector<double>& values, const Vector& r, Vector& out);

}  // namespace smallarea
