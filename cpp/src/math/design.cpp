#include "smallarea/math/design.hpp"

#include <algorithm>
#include <map>

#include "smallarea/math/products.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// Vector arithmetic on a whole column beats scalar arithmetic on a fifth of it.
constexpr Index kDenseFraction = 5;

}  // namespace

SparseMatrix rows_of(const SparseMatrix& matrix, const Indices& chosen) {
  const Eigen::SparseMatrix<double, Eigen::RowMajor> by_row = matrix;
  Eigen::SparseMatrix<double, Eigen::RowMajor> picked(chosen.size(), matrix.cols());
  for (Index i = 0; i < chosen.size(); ++i) {
    picked.startVec(i);
    for (decltype(picked)::InnerIterator entry(by_row, chosen[i]); entry; ++entry) {
      picked.insertBack(i, entry.col()) = entry.value();
    }
  }
  picked.finalize();
  return picked;
}

Design::Design(const SparseMatrix& matrix, bool with_gram) {
  std::vector<bool> is_dense(matrix.cols());
  for (Index j = 0; j < matrix.cols(); ++j) {
    is_dense[j] = kDenseFraction * matrix.col(j).nonZeros() > matrix.rows();
    if (!is_dense[j]) continue;
    if (dense_runs_.empty() || dense_runs_.back().end() != j) dense_runs_.push_back({j, 0});
    ++dense_runs_.back().count;
    dense_columns_.push_back(j);
  }
  // Padding starts every column on a cache line.
  dense_.setZero((matrix.rows() + 7) / 8 * 8, std::ssize(dense_columns_));
  for (Index k = 0; k < dense_.cols(); ++k) {
    for (SparseMatrix::InnerIterator a(matrix, dense_columns_[k]); a; ++a)
      dense_(a.row(), k) = a.value();
  }

  SparseMatrix rest = matrix;
  rest.prune([&](Index /*row*/, Index column, double /*value*/) { return !is_dense[column]; });
  sparse_ = rest;
  if (with_gram) list_gram_entries();
}

void Design::list_gram_entries() {
  for (Index k = 0; k < dense_.cols(); ++k) {
    for (Index l = 0; l <= k; ++l) gram_entries_.emplace_back(dense_columns_[l], dense_columns_[k]);
  }
  mixed_entry_.assign(columns(), -1);
  std::map<Entry, Index> positions;
  std::vector<Eigen::Triplet<double, Index>> products;
  for (Index row = 0; row < rows(); ++row) {
    for (RowMajor::InnerIterator a(sparse_, row); a; ++a) {
      if (mixed_entry_[a.col()] < 0) {
        mixed_entry_[a.col()] = std::ssize(gram_entries_);
        for (const Index dense : dense_columns_) gram_entries_.emplace_back(dense, a.col());
      }
      for (RowMajor::InnerIterator b = a; b; ++b) {
        const Entry entry{a.col(), b.col()};
        const auto [place, is_new] = positions.try_emplace(entry, std::ssize(gram_entries_));
        if (is_new) gram_entries_.push_back(entry);
        products.emplace_back(row, place->second, a.value() * b.value());
      }
    }
  }
  sparse_products_.resize(rows(), std::ssize(gram_entries_));
  sparse_products_.setFromTriplets(products.begin(), products.end());
}

void Design::multiply(Span tile, const Vector& x, double* out) const {
  std::fill_n(out, tile.count, 0.0);
  add_product(tile, x, out);
}

void Design::add_product(Span tile, const Vector& x, double* out) const {
  Columns columns = columns_of(dense_, tile);
  for (const Span run : dense_runs_) {
    add_columns(take_columns(columns, run.count), x.data() + run.first, out);
  }
  if (sparse_.nonZeros() == 0) return;
  for (Index i = 0; i < tile.count; ++i) {
    for (RowMajor::InnerIterator a(sparse_, tile.first + i); a; ++a)
      out[i] += a.value() * x[a.col()];
  }
}

Vector Design::times(const Vector& x) const {
  Vector out(rows());
  multiply({0, rows()}, x, out.data());
  return out;
}

void Design::add_transposed(Span tile, const double* values, Vector& out) const {
  Columns columns = columns_of(dense_, tile);
  for (const Span run : dense_runs_) {
    add_column_dots(take_columns(columns, run.count), values, out.data() + run.first);
  }
  if (sparse_.nonZeros() == 0) return;
  for (Index i = 0; i < tile.count; ++i) {
    for (RowMajor::InnerIterator a(sparse_, tile.first + i); a; ++a) {
      out[a.col()] += a.value() * values[i];
    }
  }
}

void Design::add_gram(Span tile, const double* weights, double* scratch, Vector& out) const {
  const Columns all = columns_of(dense_, tile);
  for (Index k = 0; k < all.count; ++k) {
    const double* column = all.data + k * all.stride;
    vector_for(tile.count, [=](Index i) { scratch[i] = weights[i] * column[i]; });
    add_column_dots({all.data, all.rows, k + 1, all.stride}, scratch, out.data() + k * (k + 1) / 2);
  }
  if (sparse_.nonZeros() == 0) return;
  for (Index i = 0; i < tile.count; ++i) {
    const Index row = tile.first + i;
    for (RowMajor::InnerIterator a(sparse_, row); a; ++a) {
      double* mixed = out.data() + mixed_entry_[a.col()];
      const double weighted = weights[i] * a.value();
      for (Index k = 0; k < all.count; ++k) mixed[k] += weighted * dense_(row, k);
    }
    for (RowMajor::InnerIterator product(sparse_products_, row); product; ++product) {
      out[product.col()] += weights[i] * product.value();
    }
  }
}

}  // namespace smallarea
