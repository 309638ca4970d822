#include "smallarea/math/products.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// Taking several columns in one loop loads the vector once, and overlaps the additions' latency.
constexpr Index kGroup = 6;

template <Index Width>
void add_group(Columns columns, const double* coefficients, double* out) {
  std::array<double, kGroup> c{};
  std::copy_n(coefficients, Width, c.begin());
  vector_for(columns.rows, [=](Index i) {
    double sum = out[i];
    for (Index k = 0; k < Width; ++k) sum += c[k] * columns.data[k * columns.stride + i];
    out[i] = sum;
  });
}

template <Index Width>
void dot_group(Columns columns, const double* values, double* out) {
  dispatch([=] {
    // Separate partial sums let the compiler vectorise without reordering any addition.
    constexpr Index lanes = 8;
    std::array<std::array<double, lanes>, Width> sums{};
    const Index whole = columns.rows - columns.rows % lanes;
    for (Index i = 0; i < whole; i += lanes) {
#pragma GCC unroll 6
      for (Index k = 0; k < Width; ++k) {
        const double* column = columns.data + k * columns.stride + i;
#pragma omp simd
        for (Index j = 0; j < lanes; ++j) sums[k][j] += column[j] * values[i + j];
      }
    }
    for (Index k = 0; k < Width; ++k) {
      const auto& s = sums[k];
      double sum = ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
      for (Index i = whole; i < columns.rows; ++i) {
        sum += columns.data[k * columns.stride + i] * values[i];
      }
      out[k] += sum;
    }
  });
}

using GroupKernel = void (*)(Columns, const double*, double*);
constexpr std::array<GroupKernel, kGroup> kAdd{add_group<1>, add_group<2>, add_group<3>,
                                               add_group<4>, add_group<5>, add_group<6>};
constexpr std::array<GroupKernel, kGroup> kDot{dot_group<1>, dot_group<2>, dot_group<3>,
                                               dot_group<4>, dot_group<5>, dot_group<6>};

}  // namespace

void add_columns(Columns columns, const double* coefficients, double* out) {
  while (columns.count > 0) {
    const Columns group = take_columns(columns, std::min(kGroup, columns.count));
    kAdd[group.count - 1](group, coefficients, out);
    coefficients += group.count;
  }
}

void add_column_dots(Columns columns, const double* values, double* out) {
  while (columns.count > 0) {
    const Columns group = take_columns(columns, std::min(kGroup, columns.count));
    kDot[group.count - 1](group, values, out);
    out += group.count;
  }
}

}  // namespace smallarea
