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
  for (Index column = 0; column < values.cols(); ++column) {
    const Vector product = transposed_times(Vector(values.col(column)));
    out.startVec(column);
    for (Index row = 0; row < rows_; ++row) {
      if (product[row] != 0) out.insertBack(row, column) = product[row];
    }
  }
  out.finalize();
  return out;
}

}  // namespace smallarea
