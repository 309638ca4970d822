// The diagonal block of a model of unordered categories.
#pragma once

#include "smallarea/math/design_matrix.hpp"

namespace smallarea {

// A "bundle" is the unknowns of one level of an effect, one for each category. They touch each
// other, but not along the eigenvectors of their information W, and a spherical prior is the same
// along any directions. The last direction moves all categories alike, so it has no information.
//
// A bundle meets the other unknowns X through W X' a, where a is the mean of its rows of the
// design. That is exact for a level of one row, and it costs a fraction of the general product.
//
// Vectors over the bundles hold the first direction of every bundle, then the second, and so on.
class Bundles {
 public:
  // Each bundle starts at an unknown in `firsts`. `place` numbers the others, and is negative for
  // the bundles' own. Their first `dense` columns of the design are stored as dense.
  Bundles(const SparseMatrix& information, Indices firsts, const Indices& place, Index width,
          Index dense);

  [[nodiscard]] Index count() const { return firsts_.size(); }
  [[nodiscard]] Index width() const { return width_; }
  // Returns the information along each direction.
  [[nodiscard]] Vector diagonal_of(const SparseMatrix& information) const;
  // The others' information must lose this and its transpose, or the mean rows could explain more
  // than there is.
  [[nodiscard]] const SparseMatrix& excess() const { return excess_; }

  // These take values by category to values by direction, and back.
  void to_directions(Vector& values) const { rotate(values, 1, width_); }
  void to_categories(Vector& values) const { rotate(values, width_, 1); }

  // With G the information between the directions and the others, these give G x, add G' values,
  // and give the `gram_entries` of G' diag(weights) G.
  void multiply(const Vector& x, Vector& out) const;
  void add_transposed(Vector& values, Vector& out) const;  // `values` are overwritten
  void gram(const Vector& weights, Vector& out) const;
  [[nodiscard]] const std::vector<DesignMatrix::Entry>& gram_entries() const { return entries_; }

 private:
  [[nodiscard]] Matrix find_directions(const SparseMatrix& information) const;
  [[nodiscard]] DesignMatrix find_means(const SparseMatrix& information, const Indices& place,
                                        Index dense);
  void rotate(Vector& values, Index from_stride, Index to_stride) const;

  Indices firsts_;
  Index width_;
  std::vector<Span> tiles_;
  Matrix directions_;  // (bundle, category + width * direction)
  Vector information_;
  SparseMatrix excess_;
  DesignMatrix means_;
  std::vector<DesignMatrix::Entry> entries_;
};

}  // namespace smallarea
