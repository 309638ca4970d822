#include "smallarea/benchmark/raking.hpp"

#include <Eigen/Cholesky>
#include <cmath>

namespace smallarea {
namespace {

constexpr int kPlainRakings = 12;
constexpr int kMostRakings = 200;
constexpr double kRakingTolerance = 1e-12;

// Alternation crawls where each child lies almost wholly in one outcome, so this replaces its
// ratios by a Newton step in their logs. A step that spans at most one always gains.
void newton_ratios(const Partition& parents, const Table& targets, const Matrix& sums,
                   const Table& children, Matrix& ratio) {
  const Index outcomes = children.rows();
  Matrix curvatures = Matrix::Zero(outcomes, outcomes * parents.areas);
  for (Index child = 0; child < children.cols(); ++child) {
    const double size = children.col(child).sum();
    for (Index k = 0; k < outcomes && size > 0; ++k) {
      curvatures.col(parents.area[child] * outcomes + k) -=
          children(k, child) / size * children.col(child);
    }
  }
  for (Index parent = 0; parent < parents.areas; ++parent) {
    const Vector sum = sums.col(parent);
    if (sum.sum() == 0) continue;
    Matrix curvature = curvatures.middleCols(parent * outcomes, outcomes);
    for (Index k = 0; k < outcomes; ++k) {
      curvature.col(k) += sum[k] / sum.sum() * sum;  // a common ratio does nothing, so it is pinned
      curvature(k, k) += sum[k] > 0 ? (1 + kRakingTolerance) * sum[k] : 1;
    }
    const Vector step = curvature.llt().solve(Vector(targets.col(parent) - sum));
    const double span = std::fmax(1, step.maxCoeff() - step.minCoeff());
    for (Index k = 0; k < outcomes; ++k) ratio(k, parent) = std::exp(step[k] / span);
  }
}

}  // namespace

void add_up(const Partition& parents, const Table& children, Table out) {
  const Index outcomes = children.rows();
  out.setZero();
  for (Index child = 0; child < children.cols(); ++child) {
    double* sum = &out(0, parents.area[child]);
    for (Index k = 0; k < outcomes; ++k) sum[k] += children(k, child);
  }
}

void rake(const Partition& parents, const Table& targets, const Vector& sizes, Table children) {
  const Index outcomes = children.rows();
  Matrix sums(outcomes, parents.areas);
  Matrix ratio(outcomes, parents.areas);
  for (int round = 0; round < kMostRakings; ++round) {
    add_up(parents, children, {sums.data(), outcomes, parents.areas});
    double miss = 0;
    for (Index k = 0; k < ratio.size(); ++k) {
      ratio(k) = sums(k) == 0 ? 1 : targets(k) / sums(k);
      miss = std::fmax(miss, std::abs(ratio(k) - 1));
    }
    if (round > 0 && miss < kRakingTolerance) return;
    if (round >= kPlainRakings) newton_ratios(parents, targets, sums, children, ratio);
    for (Index child = 0; child < children.cols(); ++child) {
      double* value = &children(0, child);
      double sum = 0;
      for (Index k = 0; k < outcomes; ++k) sum += value[k] *= ratio(k, parents.area[child]);
      if (sizes.size() == 0 || sum == 0) continue;
      const double factor = sizes[child] / sum;
      for (Index k = 0; k < outcomes; ++k) value[k] *= factor;
    }
    if (sizes.size() == 0) return;
  }
}

}  // namespace smallarea
