#include "smallarea/math/design_matrix.hpp"

#include <algorithm>
#include <map>

#include "smallarea/math/products.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// Vector arithmetic on a whole column beats scalar arithmetic on a fifth of it.
constexpr Index kDenseFraction = 5;

// Starts every column on a cache line.
Index padded(Index rows) { return (rows + 7) / 8 * 8; }

}  // namespace

SparseMatrix rows_of(const SparseMatrix& matrix, const Indices& chosen) {
  const SparseRows by_row = matrix;
  SparseRows picked(chosen.size(), matrix.cols());
  for (Index i = 0; i < chosen.size(); ++i) {
    picked.startVec(i);
    for (decltype(picked)::InnerIterator entry(by_row, chosen[i]); entry; ++entry) {
      picked.insertBack(i, entry.col()) = entry.value();
    }
  }
  picked.finalize();
  return picked;
}

DesignMatrix::DesignMatrix(const SparseMatrix& matrix, bool with_gram) {
  std::vector<bool> is_dense(matrix.cols());
  for (Index j = 0; j < matrix.cols(); ++j) {
    is_dense[j] = kDenseFraction * matrix.col(j).nonZeros() > matrix.rows();
    if (!is_dense[j]) continue;
    if (dense_runs_.empty() || dense_runs_.back().end() != j) dense_runs_.push_back({j, 0});
    ++dense_runs_.back().count;
    dense_columns_.push_back(j);
  }
  dense_.setZero(padded(matrix.rows()), std::ssize(dense_columns_));
  for (Index k = 0; k < dense_.cols(); ++k) {
    for (SparseMatrix::InnerIterator a(matrix, dense_columns_[k]); a; ++a)
      dense_(a.row(), k) = a.value();
  }

  SparseMatrix rest = matrix;
  rest.prune([&](Index /*row*/, Index column, double /*value*/) { return !is_dense[column]; });
  sparse_ = rest;
  layers_ = Layers(sparse_);
  if (with_gram) list_gram_entries();
}

DesignMatrix::DesignMatrix(const DenseView& dense, const SparseMatrix& sparse, bool with_gram)
    : dense_runs_{{0, dense.cols()}}, dense_(Matrix::Zero(padded(dense.rows()), dense.cols())) {
  require(dense.rows() == sparse.rows(), "dense and sparse must have the same rows");
  for (Index j = 0; j < dense.cols(); ++j) dense_columns_.push_back(j);
  dense_.topRows(dense.rows()) = dense;
  SparseMatrix shifted(sparse.rows(), dense.cols() + sparse.cols());
  shifted.rightCols(sparse.cols()) = sparse;
  sparse_ = shifted;
  layers_ = Layers(sparse_);
  if (with_gram) list_gram_entries();
}

void DesignMatrix::list_gram_entries() {
  for (Index k = 0; k < dense_.cols(); ++k) {
    for (Index l = 0; l <= k; ++l) gram_entries_.emplace_back(dense_columns_[l], dense_columns_[k]);
  }
  mixed_entry_.assign(columns(), -1);
  std::map<Entry, Index> positions;
  std::vector<Eigen::Triplet<double, Index>> products;
  for (Index row = 0; row < rows(); ++row) {
    for (SparseRows::InnerIterator a(sparse_, row); a; ++a) {
      if (mixed_entry_[a.col()] < 0) {
        mixed_entry_[a.col()] = std::ssize(gram_entries_);
        for (const Index dense : dense_columns_) gram_entries_.emplace_back(dense, a.col());
      }
      for (SparseRows::InnerIterator b = a; b; ++b) {
        const Entry entry{a.col(), b.col()};
        const auto [place, is_new] = positions.try_emplace(entry, std::ssize(gram_entries_));
        if (is_new) gram_entries_.push_back(entry);
        products.emplace_back(row, place->second, a.value() * b.value());
      }
    }
  }
  SparseRows by_row(rows(), std::ssize(gram_entries_));
  by_row.setFromTriplets(products.begin(), products.end());
  sparse_products_ = Layers(by_row);
}

void DesignMatrix::multiply(Span tile, const Vector& x, double* out) const {
  std::fill_n(out, tile.count, 0.0);
  add_product(tile, x, out);
}

void DesignMatrix::add_product(Span tile, const Vector& x, double* out) const {
  Columns columns = columns_of(dense_, tile);
  for (const Span run : dense_runs_) {
    add_columns(take_columns(columns, run.count), x.data() + run.first, out);
  }
  layers_.add_product(tile, x.data(), out);
}

Vector DesignMatrix::times(const Vector& x) const {
  Vector out(rows());
  multiply({0, rows()}, x, out.data());
  return out;
}

void DesignMatrix::add_transposed(Span tile, const double* values, Vector& out) const {
  Columns columns = columns_of(dense_, tile);
  for (const Span run : dense_runs_) {
    add_column_dots(take_columns(columns, run.count), values, out.data() + run.first);
  }
  layers_.add_transposed(tile, values, out.data());
}

void DesignMatrix::add_gram(Span tile, const double* weights, double* scratch, Vector& out) const {
  const Columns all = columns_of(dense_, tile);
  for (Index k = 0; k < all.count; ++k) {
    const double* column = all.data + k * all.stride;
    vector_for(tile.count, [=](Index i) { scratch[i] = weights[i] * column[i]; });
    add_column_dots({all.data, all.rows, k + 1, all.stride}, scratch, out.data() + k * (k + 1) / 2);
  }
  if (sparse_.nonZeros() == 0) return;
  if (all.count > 0)
    layers_.add_products_with(tile, all, weights, mixed_entry_.data(), scratch, out.data());
  sparse_products_.add_transposed(tile, weights, out.data());
}

SparseMatrix DesignMatrix::gram(const Vector& weights) const {
  require(has_gram() && weights.size() == rows(), "gram needs its entries, and a weight per row");
  Vector values = Vector::Zero(std::ssize(gram_entries_));
  Vector scratch(kTileRows);
  for (const Span tile : tiles_of(rows())) {
    add_gram(tile, weights.data() + tile.first, scratch.data(), values);
  }
  std::vector<Eigen::Triplet<double, Index>> triplets;
  for (Index k = 0; k < values.size(); ++k) {
    const auto [row, column] = gram_entries_[k];
    triplets.emplace_back(row, column, values[k]);
    if (row != column) triplets.emplace_back(column, row, values[k]);
  }
  SparseMatrix gram(columns(), columns());
  gram.setFromTriplets(triplets.begin(), triplets.end());
  return gram;
}

double quadratic_form(const std::vector<DesignMatrix::Entry>& entries,
                      const std::vector<double>& values, const Vector& r, Vector& out) {
  out.setZero(r.size());
  for (std::size_t k = 0; k < values.size(); ++k) {
    const auto [row, column] = entries[k];
    out[row] += values[k] * r[column];
    if (row != column) out[column] += values[k] * r[row];
  }
  return out.dot(r);
}

}  // namespace smallarea
