#include "smallarea/effects/matrix_sum.hpp"

#include <map>

#include "smallarea/math/products.hpp"

namespace smallarea {

MatrixSum::MatrixSum(const std::vector<SparseMatrix>& terms) : size_(terms.at(0).rows()) {
  std::map<Design::Entry, Vector> found;
  for (Index k = 0; k < std::ssize(terms); ++k) {
    require(size_ > 0 && terms[k].rows() == size_ && terms[k].cols() == size_,
            "terms must be square, and of one size");
    for (Index column = 0; column < size_; ++column) {
      for (SparseMatrix::InnerIterator a(terms[k], column); a && a.row() <= column; ++a) {
        found.try_emplace({a.row(), column}, Vector::Zero(std::ssize(terms))).first->second[k] =
            a.value();
      }
    }
  }
  values_.resize(std::ssize(found), std::ssize(terms));
  for (const auto& [entry, values] : found) {
    values_.row(std::ssize(entries_)) = values;
    entries_.push_back(entry);
  }
}

void MatrixSum::append(std::initializer_list<double> weights, std::vector<double>& values) const {
  const std::size_t first = values.size();
  values.resize(first + entries_.size());
  add_columns(columns_of(values_), weights.begin(), values.data() + first);
}

}  // namespace smallarea
