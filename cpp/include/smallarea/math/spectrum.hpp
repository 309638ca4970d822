// The eigendecomposition of a symmetric matrix, and the quadrature rule that comes from one.
#pragma once

#include "smallarea/math/types.hpp"

namespace smallarea {

struct Spectrum {
  Vector values;  // ascending
  Matrix vectors;
};

Spectrum spectrum_of(const Matrix& symmetric);

struct QuadratureRule {
  Vector nodes;
  Vector weights;  // they sum to one
};

// The Gauss-Hermite rule for expectations under a standard normal.
QuadratureRule gauss_hermite(Index points);

}  // namespace smallarea
