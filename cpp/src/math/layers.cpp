#include "smallarea/math/layers.hpp"

#include <algorithm>

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr Index kSparsestLayer = 3;  // at least one row in this many has an entry
constexpr Index kLongRun = 16;

std::vector<std::int32_t> ends_of_long_runs(const std::vector<std::int32_t>& column) {
  const auto rows = static_cast<std::int32_t>(column.size());
  std::vector<std::int32_t> ends(rows, rows);
  Index runs = 1;
  for (std::int32_t row = rows - 2; row >= 0; --row) {
    const bool continues = column[row] == column[row + 1];
    ends[row] = continues ? ends[row + 1] : row + 1;
    runs += continues ? 0 : 1;
  }
  return runs * kLongRun <= rows ? ends : std::vector<std::int32_t>();
}

}  // namespace

Layers::Layers(const SparseRows& matrix) : overflow_(matrix.rows(), matrix.cols()) {
  const Index rows = matrix.rows();
  const int* starts = matrix.outerIndexPtr();
  const auto reaching = [&](Index depth) {
    Index count = 0;
    for (Index row = 0; row < rows; ++row) count += starts[row] + depth < starts[row + 1] ? 1 : 0;
    return count;
  };
  Index depth = 0;
  for (; reaching(depth) * kSparsestLayer > rows; ++depth) {
    Layer& layer =
        layers_.emplace_back(Layer{std::vector<std::int32_t>(rows), std::vector<double>(rows), {}});
    for (Index row = 0; row < rows; ++row) {
      const Index entry = starts[row] + depth;
      if (entry >= starts[row + 1]) continue;
      layer.column[row] = matrix.innerIndexPtr()[entry];
      layer.value[row] = matrix.valuePtr()[entry];
    }
    layer.run_end = ends_of_long_runs(layer.column);
  }
  for (Index row = 0; row < rows; ++row) {
    overflow_.startVec(row);
    for (Index entry = starts[row] + depth; entry < starts[row + 1]; ++entry) {
      overflow_.insertBack(row, matrix.innerIndexPtr()[entry]) = matrix.valuePtr()[entry];
    }
  }
  overflow_.finalize();
}

void Layers::add_product(Span tile, const double* x, double* out) const {
  for (const Layer& layer : layers_) {
    const std::int32_t* column = layer.column.data() + tile.first;
    const double* value = layer.value.data() + tile.first;
    vector_for(tile.count, [=](Index i) { out[i] += value[i] * x[column[i]]; });
  }
  if (overflow_.nonZeros() == 0) return;
  for (Index i = 0; i < tile.count; ++i) {
    for (SparseRows::InnerIterator a(overflow_, tile.first + i); a; ++a) {
      out[i] += a.value() * x[a.col()];
    }
  }
}

void Layers::add_transposed(Span tile, const double* values, double* out) const {
  for (const Layer& layer : layers_) {
    const std::int32_t* column = layer.column.data() + tile.first;
    const double* value = layer.value.data() + tile.first;
    if (layer.run_end.empty()) {
      for (Index i = 0; i < tile.count; ++i) out[column[i]] += value[i] * values[i];
      continue;
    }
    for (Index first = 0, end = 0; first < tile.count; first = end) {
      end = std::min(layer.run_end[tile.first + first] - tile.first, tile.count);
      out[column[first]] +=
          vector_sum(end - first, [=](Index i) { return value[first + i] * values[first + i]; });
    }
  }
  if (overflow_.nonZeros() == 0) return;
  for (Index i = 0; i < tile.count; ++i) {
    for (SparseRows::InnerIterator a(overflow_, tile.first + i); a; ++a) {
      out[a.col()] += a.value() * values[i];
    }
  }
}

void Layers::add_products_with(Span tile, Columns dense, const double* weights, const Index* place,
                               double* scratch, double* out) const {
  const auto add_row = [=](Index i, Index column, double weight) {
    double* products = out + place[column];
    for (Index k = 0; k < dense.count; ++k)
      products[k] += weight * dense.data[k * dense.stride + i];
  };
  for (const Layer& layer : layers_) {
    const std::int32_t* column = layer.column.data() + tile.first;
    const double* value = layer.value.data() + tile.first;
    vector_for(tile.count, [=](Index i) { scratch[i] = weights[i] * value[i]; });
    for (Index first = 0, end = 0; first < tile.count; first = end) {
      end = layer.run_end.empty()
                ? first + 1
                : std::min(layer.run_end[tile.first + first] - tile.first, tile.count);
      if (place[column[first]] < 0) continue;  // these rows have no such entry
      if (end == first + 1) {
        add_row(first, column[first], scratch[first]);
      } else {
        add_column_dots({dense.data + first, end - first, dense.count, dense.stride},
                        scratch + first, out + place[column[first]]);
      }
    }
  }
  if (overflow_.nonZeros() == 0) return;
  for (Index i = 0; i < tile.count; ++i) {
    for (SparseRows::InnerIterator a(overflow_, tile.first + i); a; ++a) {
      add_row(i, a.col(), weights[i] * a.value());
    }
  }
}

}  // namespace smallarea
