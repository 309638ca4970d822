// Consecutive runs of rows, and the sums and broadcasts between rows and runs.
#pragma once

#include <cstdint>
#include <vector>

#include "smallarea/math/types.hpp"

namespace smallarea {

// Neighbours of equal length are quickest. Arrays passed with `runs` hold only those runs, or only
// their rows.
class Segments {
 public:
  explicit Segments(const Indices& lengths);

  [[nodiscard]] Index count() const { return starts_.size() - 1; }
  [[nodiscard]] Index total_rows() const { return starts_[count()]; }
  [[nodiscard]] Span all() const { return {0, count()}; }
  [[nodiscard]] Span rows(Span runs) const {
    return {starts_[runs.first], starts_[runs.end()] - starts_[runs.first]};
  }
  [[nodiscard]] Span rows(Index run) const { return rows({run, 1}); }
  [[nodiscard]] Index run_of(Index row) const { return run_of_[row]; }

  // Each run's sum of `values`, and of `values * weights`.
  void sum(Span runs, const double* values, const double* weights, double* plain,
           double* weighted) const;
  // Gives each row its run's value.
  void spread(Span runs, const double* values, double* out) const;
  // Calls `found(run, sum)` with the weighted sum of a sparse column, for each run that it touches.
  template <class Found>
  void sum_column(const SparseMatrix& matrix, Index column, const double* weights,
                  Found found) const {
    for (SparseMatrix::InnerIterator entry(matrix, column); entry;) {
      const Index run = run_of(entry.row());
      double total = 0;
      for (const Index end = rows(run).end(); entry && entry.row() < end; ++entry) {
        total += weights[entry.row()] * entry.value();
      }
      found(run, total);
    }
  }

 private:
  Indices starts_;
  Indices stretch_end_;  // for each run, the next one of another length
  std::vector<std::int32_t> run_of_;
};

}  // namespace smallarea
