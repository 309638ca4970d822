#include "smallarea/sampler/hyper_mode.hpp"

#include <Eigen/Cholesky>
#include <cmath>
#include <utility>

#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

constexpr double kDifference = 0.01;
constexpr double kLeastCurvature = 0.1;
constexpr double kLongestStep = 2;
constexpr int kMostClimbingSteps = 50;

struct LocalShape {
  Vector gradient;
  Matrix covariance;
};

LocalShape shape_at(const LogDensity& log_density, const Vector& h, double height) {
  const Index d = h.size();
  const Matrix step = kDifference * Matrix::Identity(d, d);
  Vector above(d);
  Vector gradient(d);
  Matrix curvature(d, d);
  for (Index j = 0; j < d; ++j) {
    above[j] = log_density(h + step.col(j));
    const double below = log_density(h - step.col(j));
    gradient[j] = (above[j] - below) / (2 * kDifference);
    curvature(j, j) = 2 * height - above[j] - below;
    for (Index k = 0; k < j; ++k) {
      const double corner = log_density(h + step.col(j) + step.col(k));
      curvature(j, k) = curvature(k, j) = above[j] + above[k] - height - corner;
    }
  }
  if (!curvature.allFinite()) return {Vector::Zero(d), Matrix::Identity(d, d)};
  const auto [values, vectors] = spectrum_of(curvature / (kDifference * kDifference));
  const Vector variances = values.cwiseAbs().cwiseMax(kLeastCurvature).cwiseInverse();
  return {gradient, vectors * variances.asDiagonal() * vectors.transpose()};
}

}  // namespace

Vector scan_for_mode(const LogDensity& log_density, Index dimension) {
  Vector best = Vector::Constant(dimension, -1);
  double best_height = log_density(best);
  for (Index j = 0; j < dimension; ++j) {
    Vector h = best;
    for (int value = -20; value <= 10; value += 2) {
      h[j] = value;
      if (const double height = log_density(h); height > best_height) {
        best = h;
        best_height = height;
      }
    }
  }
  return best;
}

HyperMode shape_near(const LogDensity& log_density, const Vector& h) {
  return {h, shape_at(log_density, h, log_density(h)).covariance.llt().matrixL()};
}

HyperMode climb_to_mode(const LogDensity& log_density, Vector start) {
  if (start.size() == 0) return {};
  Vector h = std::move(start);
  double height = log_density(h);
  LocalShape shape = shape_at(log_density, h, height);
  for (int count = 0; count < kMostClimbingSteps; ++count) {
    Vector step = shape.covariance * shape.gradient;
    if (step.dot(shape.gradient) < 1e-3) break;
    step *= std::min(1.0, kLongestStep / step.lpNorm<Eigen::Infinity>());
    double next = log_density(h + step);
    for (int halvings = 0; !(next > height) && halvings < 10; ++halvings) {
      step /= 2;
      next = log_density(h + step);
    }
    if (!(next > height)) break;
    h += step;
    height = next;
    shape = shape_at(log_density, h, height);
  }
  return {h, shape.covariance.llt().matrixL()};
}

}  // namespace smallarea
