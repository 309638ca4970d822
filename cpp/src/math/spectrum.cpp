#include "smallarea/math/spectrum.hpp"

#include <Eigen/Eigenvalues>
#include <cmath>

namespace smallarea {

Spectrum spectrum_of(const Matrix& symmetric) {
  const Eigen::SelfAdjointEigenSolver<Matrix> solver(symmetric);
  if (solver.info() != Eigen::Success) throw std::runtime_error("an eigendecomposition failed");
  return {solver.eigenvalues(), solver.eigenvectors()};
}

// Golub-Welsch: the nodes are the eigenvalues of the polynomials' recurrence matrix.
QuadratureRule gauss_hermite(Index points) {
  Matrix recurrence = Matrix::Zero(points, points);
  for (Index k = 1; k < points; ++k) {
    recurrence(k, k - 1) = recurrence(k - 1, k) = std::sqrt(static_cast<double>(k));
  }
  const auto [nodes, vectors] = spectrum_of(recurrence);
  return {nodes, vectors.row(0).array().square()};
}

}  // namespace smallarea
