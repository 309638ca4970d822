#include "smallarea/math/supernodes.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <span>

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// The sums of one tile of a product stay in the registers.
constexpr Index kProductRows = 8;
constexpr Index kProductColumns = 4;
// A wider panel would leave the cache.
constexpr Index kWidestPanel = 48;
// Panels pay where the average entry of the factor lies in a column of at least this length.
constexpr double kLeastColumnLength = 32;

using ProductTile = std::array<std::array<double, kProductRows>, kProductColumns>;

std::span<const int> rows_of_column(const SparseMatrix& lower, Index column) {
  const int* ends = lower.outerIndexPtr() + column;
  return {lower.innerIndexPtr() + ends[0], lower.innerIndexPtr() + ends[1]};
}

// The first `depth` columns of a panel.
struct PanelColumns {
  const double* data;
  Index height;
  Index depth;

  // Multiplies the rows from `row` by those from `column`. It may read a little past the panel.
  [[nodiscard]] ProductTile product(Index row, Index column) const {
    // The first column starts the sums, since clearing them would take a quarter of the time.
    ProductTile sums;
#pragma GCC unroll 4
    for (Index j = 0; j < kProductColumns; ++j) {
#pragma omp simd
      for (Index i = 0; i < kProductRows; ++i) sums[j][i] = data[row + i] * data[column + j];
    }
    for (const double* at = data + height; at < data + depth * height; at += height) {
#pragma GCC unroll 4
      for (Index j = 0; j < kProductColumns; ++j) {
#pragma omp simd
        for (Index i = 0; i < kProductRows; ++i) sums[j][i] += at[row + i] * at[column + j];
      }
    }
    return sums;
  }
};

// Subtracts one column of a tile from those rising places of `out`.
void subtract_at(const int* places, Index count, const double* sums, double* out) {
  if (count == kProductRows && places[count - 1] - places[0] == count - 1) {
    out += places[0];
#pragma omp simd
    for (Index i = 0; i < kProductRows; ++i) out[i] -= sums[i];
  } else {
    for (Index i = 0; i < count; ++i) out[places[i]] -= sums[i];
  }
}

// Subtracts the products of the source's `rows` with all its rows from there down. `places` has the
// target's row for each of the latter, and for the former that is also its column.
void subtract_products(PanelColumns source, Span rows, const int* places, double* target,
                       Index target_height) {
  dispatch([=] {
    const Index height = source.height - rows.first;
    for (Index column = 0; column < rows.count; column += kProductColumns) {
      const Index width = std::min(kProductColumns, rows.count - column);
      for (Index row = column; row < height; row += kProductRows) {
        const ProductTile sums = source.product(rows.first + row, rows.first + column);
        const Index count = std::min(kProductRows, height - row);
        for (Index j = 0; j < width; ++j)
          subtract_at(places + row, count, sums[j].data(),
                      target + places[column + j] * target_height);
      }
    }
  });
}

}  // namespace

bool Supernodes::suit(const SparseMatrix& lower) {
  double squares = 0;
  for (Index j = 0; j < lower.cols(); ++j) {
    const auto length = static_cast<double>(rows_of_column(lower, j).size());
    squares += length * length;
  }
  return squares > kLeastColumnLength * static_cast<double>(lower.nonZeros());
}

Supernodes::Supernodes(const SparseMatrix& upper, const SparseMatrix& lower)
    : places_(lower.cols()) {
  std::iota(places_.begin(), places_.end(), 0);
  std::vector<Index> panel_of(lower.cols());
  Index size = 0;
  for (Index j = 0; j < lower.cols(); ++j) {
    const std::span<const int> rows = rows_of_column(lower, j);
    if (j == 0 || panels_.back().columns.count == kWidestPanel ||
        !std::ranges::equal(rows, rows_of_column(lower, j - 1).subspan(1))) {
      panels_.push_back({{j, 0}, std::ssize(rows), size});
    }
    ++panels_.back().columns.count;
    size += panels_.back().height;
    panel_of[j] = std::ssize(panels_) - 1;
  }
  values_.resize(size + kProductRows);
  for (Index row = 0; row < upper.cols(); ++row) {
    for (SparseMatrix::InnerIterator a(upper, row); a; ++a) {
      const auto& [columns, height, start] = panels_[panel_of[a.row()]];
      const std::span<const int> rows = rows_of_column(lower, columns.first);
      slots_.push_back(start + (a.row() - columns.first) * height +
                       (std::ranges::lower_bound(rows, row) - rows.begin()));
    }
  }
  plan_updates(lower, panel_of);
}

void Supernodes::plan_updates(const SparseMatrix& lower, const std::vector<Index>& panel_of) {
  for (const Panel& panel : panels_) {
    std::vector<Update>& updates = updates_.emplace_back();
    const std::span<const int> rows = rows_of_column(lower, panel.columns.first);
    for (Index i = panel.columns.count; i < panel.height; ++i) {
      const Index target = panel_of[rows[i]];
      if (updates.empty() || updates.back().target != target) {
        updates.push_back({target, {i, 0}, std::ssize(places_)});
        const std::span<const int> theirs = rows_of_column(lower, panels_[target].columns.first);
        for (const int row : rows.subspan(i))
          places_.push_back(
              static_cast<int>(std::ranges::lower_bound(theirs, row) - theirs.begin()));
      }
      ++updates.back().rows.count;
    }
  }
}

bool Supernodes::factorise_panel(const Panel& panel) {
  double* data = values_.data() + panel.start;
  for (Index j = 0; j < panel.columns.count; ++j) {
    const Index first = j - j % kProductColumns;
    if (j == first && j > 0) {
      const Span strip{j, std::min(kProductColumns, panel.columns.count - j)};
      subtract_products({data, panel.height, j}, strip, &places_[j], data, panel.height);
    }
    double* column = data + j * panel.height + j;
    for (Index k = first; k < j; ++k) {
      const double* earlier = data + k * panel.height + j;
      vector_for(panel.height - j, [=, by = *earlier](Index i) { column[i] -= by * earlier[i]; });
    }
    if (!(*column > 0)) return false;
    vector_for(panel.height - j, [=, by = 1 / std::sqrt(*column)](Index i) { column[i] *= by; });
  }
  return true;
}

bool Supernodes::factorise(const SparseMatrix& upper, SparseMatrix& lower) {
  values_.setZero();
  for (std::size_t k = 0; k < slots_.size(); ++k) values_[slots_[k]] = upper.valuePtr()[k];
  double* out = lower.valuePtr();
  for (std::size_t k = 0; k < panels_.size(); ++k) {
    if (!factorise_panel(panels_[k])) return false;
    const auto& [columns, height, start] = panels_[k];
    const double* data = values_.data() + start;
    for (const auto& [target, rows, places] : updates_[k]) {
      subtract_products({data, height, columns.count}, rows, &places_[places],
                        values_.data() + panels_[target].start, panels_[target].height);
    }
    for (Index j = 0; j < columns.count; ++j)
      out = std::copy_n(data + j * height + j, height - j, out);
  }
  return true;
}

}  // namespace smallarea
