#include "smallarea/math/block_diagonal.hpp"

#include <algorithm>
#include <utility>

#include "smallarea/math/products.hpp"

namespace smallarea {

void BlockDiagonal::append(Matrix block) {
  require(block.rows() > 0 && block.rows() == block.cols(), "a block must be square");
  const Index size = block.rows();
  blocks_.push_back({rows_, std::move(block)});
  rows_ += size;
}

std::span<const BlockDiagonal::Block> BlockDiagonal::blocks(Span rows) const {
  const auto at = [&](Index row) {
    return std::ranges::lower_bound(blocks_, row, {}, &Block::first);
  };
  return {at(rows.first), at(rows.end())};
}

std::vector<Span> BlockDiagonal::tiles() const {
  std::vector<Span> tiles;
  for (const auto& [first, values] : blocks_) {
    if (tiles.empty() || tiles.back().count >= kTileRows) tiles.push_back({first, 0});
    tiles.back().count += values.rows();
  }
  return tiles;
}

void BlockDiagonal::multiply(Span rows, const double* values, double* out) const {
  std::fill_n(out, rows.count, 0.0);
  for (const auto& [first, block] : blocks(rows)) {
    add_columns(columns_of(block), values + (first - rows.first), out + (first - rows.first));
  }
}

void BlockDiagonal::multiply_transposed(Span rows, const double* values, double* out) const {
  std::fill_n(out, rows.count, 0.0);
  for (const auto& [first, block] : blocks(rows)) {
    add_column_dots(columns_of(block), values + (first - rows.first), out + (first - rows.first));
  }
}

Vector BlockDiagonal::transposed_times(const Vector& values) const {
  Vector out(rows_);
  multiply_transposed({0, rows_}, values.data(), out.data());
  return out;
}

SparseMatrix BlockDiagonal::transposed_times(const SparseMatrix& values) const {
  SparseMatrix out(rows_, values.cols());
  Vector column = Vector::Zero(rows_);
  for (Index j = 0; j < values.cols(); ++j) {
    out.startVec(j);
    for (SparseMatrix::InnerIterator entry(values, j); entry;) {
      const auto& [first, block] =
          *std::prev(std::ranges::upper_bound(blocks_, entry.row(), {}, &Block::first));
      auto product = column.head(block.rows()).setZero();
      for (; entry && entry.row() < first + block.rows(); ++entry) {
        product += entry.value() * block.row(entry.row() - first).transpose();
      }
      for (Index i = 0; i < product.size(); ++i) {
        if (product[i] != 0) out.insertBack(first + i, j) = product[i];
      }
    }
  }
  out.finalize();
  return out;
}

}  // namespace smallarea
