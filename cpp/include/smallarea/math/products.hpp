// Matrix-vector products on raw column-major storage, in the instruction set in use.
#pragma once

#include "smallarea/math/types.hpp"

namespace smallarea {

struct Columns {
  const double* data;
  Index rows;
  Index count;
  Index stride;
};

inline Columns columns_of(const Matrix& matrix, Span rows) {
  return {matrix.size() == 0 ? nullptr : matrix.data() + rows.first, rows.count, matrix.cols(),
          matrix.rows()};
}

inline Columns columns_of(const Matrix& matrix) { return columns_of(matrix, {0, matrix.rows()}); }

// Removes the first `count` columns, and returns them.
inline Columns take_columns(Columns& columns, Index count) {
  const Columns taken{columns.data, columns.rows, count, columns.stride};
  columns.count -= count;
  if (columns.count > 0) columns.data += count * columns.stride;
  return taken;
}

// out += columns * coefficients
void add_columns(Columns columns, const double* coefficients, double* out);

// out += columns' * values
void add_column_dots(Columns columns, const double* values, double* out);

}  // namespace smallarea
