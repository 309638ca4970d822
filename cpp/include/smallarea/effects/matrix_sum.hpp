// A precision that is a weighted sum of fixed sparse matrices.
#pragma once

#include <vector>

#include "smallarea/math/design.hpp"

namespace smallarea {

class MatrixSum {
 public:
  // They are symmetric, and of one size.
  explicit MatrixSum(const std::vector<SparseMatrix>& terms);

  [[nodiscard]] Index size() const { return size_; }
  // Of one triangle.
  [[nodiscard]] const std::vector<Design::Entry>& entries() const { return entries_; }
  void append(std::initializer_list<double> weights, std::vector<double>& values) const;

 private:
  Index size_;
  std::vector<Design::Entry> entries_;
  Matrix values_;  // (entry, term)
};

}  // namespace smallarea
