// A square matrix made of dense blocks along its diagonal.
#pragma once

#include <span>
#include <vector>

#include "smallarea/math/types.hpp"

namespace smallarea {

class BlockDiagonal {
 public:
  struct Block {
    Index first;
    Matrix values;
  };

  void append(Matrix block);

  [[nodiscard]] Index rows() const { return rows_; }
  [[nodiscard]] std::span<const Block> blocks() const { return blocks_; }
  // `rows` must start and end between blocks, here and in the products.
  [[nodiscard]] std::span<const Block> blocks(Span rows) const;
  // Tiles that split no block.
  [[nodiscard]] std::vector<Span> tiles() const;

  // `values` and `out` hold only `rows`. Cost: the sum of the squared block sizes.
  void multiply(Span rows, const double* values, double* out) const;
  void multiply_transposed(Span rows, const double* values, double* out) const;
  [[nodiscard]] Vector transposed_times(const Vector& values) const;
  [[nodiscard]] SparseMatrix transposed_times(const SparseMatrix& values) const;

 private:
  std::vector<Block> blocks_;
  Index rows_ = 0;
};

}  // namespace smallarea
