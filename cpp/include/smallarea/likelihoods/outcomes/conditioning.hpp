// For every site, maps a standard normal vector z to the posterior of a small Gaussian model.
//
// There, a is standard normal, and c + B a has a pseudo-likelihood with precision H and linear term
// b. B is the effects' Cholesky factor times the site's `overlap`, entry by entry. With
// U U' = I + B' H B, the map is a = U^-T (U^-1 B' (b - H c) + z). Cost: the cube of the length of
// a.
#pragma once

#include "smallarea/math/types.hpp"

namespace smallarea {

class Conditioning {
 public:
  // Sites are taken this many at a time. Matrices below have a row per site, padded with zeros.
  static constexpr Index kWidth = 4;
  static Index padded(Index sites) { return (sites + kWidth - 1) / kWidth * kWidth; }

  // What one use of the map reads, writes and leaves for `pull_back`.
  struct Pass {
    Matrix centre;    // c
    Matrix standard;  // z
    Matrix value;     // a
    Matrix saved;
  };

  Conditioning(Index sites, Index size);
  void set(Index site, const Matrix& overlap, const Matrix& precision, const Vector& linear);

  // Returns the log of the Jacobian, and of the prior of a over that of z.
  // The `inverse` goes from a to z.
  double place(const Matrix& root, Pass& pass, bool inverse) const;
  // Turns a `gradient` in a into one in z, with that of the returned value added. It also writes
  // the gradient in c, and adds that in the root.
  void pull_back(const Pass& pass, Matrix& gradient, Matrix& centre_gradient,
                 Matrix& root_gradient) const;

 private:
  Index size_;
  Matrix given_;  // a column per batch of sites: the overlap, H and b
};

}  // namespace smallarea
