// A sparse matrix with few entries in each row, stored as its rows' first entries, their second
// entries, and so on. Products then loop over rows, and vectorise.
#pragma once

#include <cstdint>
#include <vector>

#include "smallarea/math/products.hpp"

namespace smallarea {

// Arrays indexed by row hold the tile's rows only.
class Layers {
 public:
  Layers() = default;
  explicit Layers(const SparseRows& matrix);

  // out += A x
  void add_product(Span tile, const double* x, double* out) const;
  // out += A' values
  void add_transposed(Span tile, const double* values, double* out) const;
  // For each column j of A, adds its products with the `dense` ones, under `weights`, from
  // `out[place[j]]` on. `scratch` has room for a tile.
  void add_products_with(Span tile, Columns dense, const double* weights, const Index* place,
                         double* scratch, double* out) const;

 private:
  struct Layer {
    std::vector<std::int32_t> column;
    std::vector<double> value;  // zero where a row has no such entry
    std::vector<std::int32_t>
        run_end;  // where each run in one column ends; empty unless they are long
  };

  std::vector<Layer> layers_;
  SparseRows overflow_;  // entries at a depth that few rows reach
};

}  // namespace smallarea
