#include "smallarea/benchmark/linear.hpp"

#include <Eigen/SparseCholesky>

#include "smallarea/benchmark/root.hpp"

namespace smallarea {
namespace {

constexpr int kMostSteps = 1000;
constexpr int kMostIdleSteps = 100;
constexpr double kTolerance = 1e-14;
// Below this, a step that gains nothing has met rounding error, or the targets' own disagreement.
constexpr double kNearlySolved = 1e-11;

class DualNewton {
 public:
  explicit DualNewton(const LinearConstraints& problem)
      : problem_(problem),
        transposed_directions_(problem.directions.transpose()),
        products_(problem.matrix.cwiseProduct(problem.directions)),
        magnitudes_(problem.matrix.cwiseAbs()),
        is_involved_((magnitudes_.transpose() * Vector::Ones(magnitudes_.rows())).array() > 0) {}

  void operator()(double* row) {
    Eigen::Map<Vector> out(row, problem_.matrix.cols());
    // Raking leaves a negative estimate alone only if no constraint involves it.
    start_ = problem_.raking ? is_involved_.select(out.cwiseMax(0), out).eval() : out;
    const Vector size =
        (problem_.targets.cwiseAbs() + 0.01 * magnitudes_ * start_.cwiseAbs()).array() + 1e-300;
    // What the Hessian's diagonal would be with no bound active.
    Vector scale = products_ * (problem_.raking ? start_ : Vector::Ones(out.size()).eval());
    scale = (scale.array() > 0).select(scale, 1);

    Vector shift = Vector::Zero(out.size());
    move_to(shift);
    double least_error = kInfinity;
    int best_step = 0;
    for (int step = 0; step < std::min(best_step + kMostIdleSteps, kMostSteps); ++step) {
      const Vector gap = problem_.targets - problem_.matrix * value_;
      const double error = gap.cwiseQuotient(size).cwiseAbs().maxCoeff();
      if (!gap.allFinite() || (least_error < kNearlySolved && error > least_error / 2)) break;
      if (error < least_error) out = value_;
      if (error < 0.99 * least_error) best_step = step;
      least_error = std::min(least_error, error);
      if (error < kTolerance) break;
      // Damping that vanishes with the error copes with redundant and with fully clipped rows.
      if (!take_step(gap, std::clamp(error / 1000, 1e-14, 1e-10), scale, shift)) break;
    }
  }

 private:
  void move_to(const Vector& shift) {
    if (problem_.raking) {
      slope_ = start_.array() * shift.array().min(300.0).exp();
    } else {
      slope_ = start_ + shift;
    }
    value_ = slope_.cwiseMax(problem_.lower).cwiseMin(problem_.upper);
    for (Index i = 0; i < value_.size(); ++i) {
      const double free_slope = problem_.raking ? value_[i] : 1;
      slope_[i] = value_[i] == slope_[i] ? free_slope : 0;
    }
  }

  // Returns false if it could not move.
  bool take_step(const Vector& gap, double damping, const Vector& free_diagonal, Vector& shift) {
    SparseMatrix hessian = problem_.matrix * slope_.asDiagonal() * transposed_directions_;
    // Each row is damped on the scale of its units that can move, which a clipped one may dwarf.
    const Vector diagonal = hessian.diagonal();
    const Vector ridge = damping * (diagonal.array() > 0).select(diagonal, free_diagonal);
    hessian += SparseMatrix(ridge.asDiagonal());
    const Eigen::SimplicialLDLT<SparseMatrix> factor(hessian);
    if (factor.info() != Eigen::Success) return false;
    const Vector step = factor.solve(gap);
    const Vector move = transposed_directions_ * step;
    const Vector lever = problem_.matrix.transpose() * step;

    const Vector before = value_;
    const double descent = step.dot(gap);
    // The ridge counts in the search too, or a rounding error in the targets could lead it to
    // infinity. The search ends just short of the minimum, where the dual is sure to have fallen.
    const double stiffness = step.cwiseAbs2().dot(ridge);
    const auto derivative = [&](double length) {
      move_to(shift + length * move);
      return Residual{lever.dot(value_ - before) + length * stiffness - 0.999 * descent,
                      lever.cwiseProduct(slope_).dot(move) + stiffness, 0.001001 * descent};
    };
    const Residual full = derivative(1);
    const double length = full.value <= full.tolerance ? 1 : solve_increasing(derivative, 1, 1);
    shift += length * move;
    return length > 0;
  }

  const LinearConstraints& problem_;
  SparseMatrix transposed_directions_;
  SparseMatrix products_;
  SparseMatrix magnitudes_;
  Eigen::Array<bool, Eigen::Dynamic, 1> is_involved_;
  Vector start_;
  Vector value_;
  Vector slope_;  // the value's derivative in the shift
};

}  // namespace

void benchmark_linear(const LinearConstraints& constraints, Rows rows, Index threads) {
  const auto& [matrix, directions, targets, lower, upper, raking] = constraints;
  require(
      targets.size() > 0 && matrix.rows() == targets.size() && directions.rows() == targets.size(),
      "matrix and directions must have one row per target");
  require(matrix.cols() == rows.cols() && directions.cols() == rows.cols() &&
              lower.size() == rows.cols() && upper.size() == rows.cols(),
          "matrix, directions and the bounds must cover every estimate");
  adjust_rows(rows, threads, [&] { return DualNewton(constraints); });
}

}  // namespace smallarea
