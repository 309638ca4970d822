#include "smallarea/benchmark/coupled.hpp"

#include <Eigen/LU>
#include <vector>

#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

// Solves a positive semi-definite system, whatever the units of the outcomes.
Vector solve_semidefinite(const Matrix& matrix, const Vector& right) {
  const Eigen::ArrayXd diagonal = matrix.diagonal();
  const Vector scale = (diagonal > 0).select(diagonal.rsqrt(), 0);
  const auto [values, vectors] = spectrum_of(scale.asDiagonal() * matrix * scale.asDiagonal());
  const Vector inverse = (values.array() > 1e-12).select(values.cwiseInverse(), 0);
  const Vector rotated = vectors.transpose() * scale.cwiseProduct(right);
  return scale.cwiseProduct(vectors * inverse.cwiseProduct(rotated));
}

}  // namespace

// With s = sum(W Lambda^-1 W') in a group, its multiplier is (I + Psi s)^-1 Gamma' times the common
// one. That is the paper's formula, written so that s need not be invertible.
RowMatrix benchmark_coupled(const CoupledProblem& problem, const Vector& target,
                            RowMatrix estimates) {
  const Index k = target.size();
  require(k > 0 && estimates.cols() == k, "estimates must have one column per target");
  const Index units = estimates.rows();
  const Index groups = problem.group_weight.rows() / k;
  const auto stacks = [&](const RowMatrix& blocks, Index count) {
    return blocks.rows() == count * k && blocks.cols() == k;
  };
  require(stacks(problem.unit_weight, units) && stacks(problem.unit_direction, units) &&
              stacks(problem.group_weight, groups) && stacks(problem.group_loss, groups),
          "the weights must stack one square block per unit or group");
  require(problem.group.size() == units && all_below(problem.group, groups),
          "group must name a group for each unit");
  const auto block = [k](const RowMatrix& blocks, Index i) { return blocks.middleRows(i * k, k); };

  std::vector<Matrix> reach(groups, Matrix::Zero(k, k));
  Matrix sums = Matrix::Zero(k, groups);
  for (Index i = 0; i < units; ++i) {
    const auto weight = block(problem.unit_weight, i);
    reach[problem.group[i]] += weight.lazyProduct(block(problem.unit_direction, i));
    sums.col(problem.group[i]) += weight.lazyProduct(estimates.row(i).transpose());
  }
  std::vector<Matrix> response(groups);
  Matrix total_reach = Matrix::Zero(k, k);
  Vector gap = target;
  for (Index g = 0; g < groups; ++g) {
    const Matrix weight = block(problem.group_weight, g);
    const Matrix stiffness =
        Matrix::Identity(k, k) + Matrix(block(problem.group_loss, g)) * reach[g];
    response[g] = stiffness.partialPivLu().solve(weight.transpose());
    total_reach += weight * reach[g] * response[g];
    gap -= weight * sums.col(g);
  }
  const Vector common = solve_semidefinite(total_reach, gap);
  Matrix multipliers(k, groups);
  for (Index g = 0; g < groups; ++g) multipliers.col(g) = response[g] * common;
  for (Index i = 0; i < units; ++i) {
    const auto direction = block(problem.unit_direction, i);
    estimates.row(i) += direction.lazyProduct(multipliers.col(problem.group[i])).transpose();
  }
  return estimates;
}

}  // namespace smallarea
