// Rows of values to adjust in place: a single one of estimates, or one per draw.
#pragma once

#include <algorithm>

#include "smallarea/math/parallel.hpp"

namespace smallarea {

using RowMatrix = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Rows = Eigen::Ref<RowMatrix>;

// Shares the rows out. Each thread calls `make` for a function that adjusts one row.
template <class Make>
void adjust_rows(Rows& rows, Index threads, Make make) {
  const Index tasks = std::min(std::max<Index>(threads, 1), rows.rows());
  parallel_for(tasks, tasks, [&](Index task) {
    auto adjust = make();
    for (Index row = task; row < rows.rows(); row += tasks) adjust(rows.row(row).data());
  });
}

}  // namespace smallarea
