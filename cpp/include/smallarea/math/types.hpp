// The array types of the core, and the check that guards its entry points.
#pragma once

#include <Eigen/Core>
#include <Eigen/SparseCore>
#include <limits>
#include <stdexcept>
#include <vector>

namespace smallarea {

using Eigen::Index;
using Vector = Eigen::VectorXd;
using Matrix = Eigen::MatrixXd;
using SparseMatrix = Eigen::SparseMatrix<double>;
using SparseRows = Eigen::SparseMatrix<double, Eigen::RowMajor>;
using Indices = Eigen::Matrix<Index, Eigen::Dynamic, 1>;

inline constexpr double kInfinity = std::numeric_limits<double>::infinity();
inline constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

// A run of consecutive rows.
struct Span {
  Index first = 0;
  Index count = 0;

  [[nodiscard]] Index end() const { return first + count; }
};

// Rows per tile: small enough that a tile's working arrays stay in the first-level cache.
inline constexpr Index kTileRows = 256;

// Cuts `rows` rows into tiles.
inline std::vector<Span> tiles_of(Index rows) {
  std::vector<Span> tiles;
  for (Index first = 0; first < rows; first += kTileRows) {
    tiles.push_back({first, std::min(kTileRows, rows - first)});
  }
  return tiles;
}

inline Indices first_indices(Index count) { return Indices::LinSpaced(count, 0, count - 1); }

inline bool all_below(const Indices& indices, Index limit) {
  return (indices.array() >= 0).all() && (indices.array() < limit).all();
}

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

}  // namespace smallarea
