#include "smallarea/sampler/hyper_mode.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

constexpr double kDifference = 0.01;
constexpr double kLeastCurvature = 0.1;
constexpr double kLongestStep = 2;
constexpr int kMostClimbingSteps = 50;
constexpr int kMostRidgePoints = 12;  // in one direction
constexpr int kMostCrestSteps = 4;
constexpr double kRidgeDrop = 8;
constexpr double kLongestFirstStride = 0.5;
constexpr double kStrideGrowth = 1.25;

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

// As if coordinate j had been measured with that variance.
Matrix narrowed(const Matrix& covariance, Index j, double variance) {
  const Vector column = covariance.col(j);
  return covariance - column * column.transpose() / (column[j] + variance);
}

struct Summit {
  Vector h;
  double height;
  Matrix covariance;
};

Summit climb(const LogDensity& log_density, Vector h, int most_steps, double least_gain,
             std::optional<Index> held = std::nullopt) {
  double height = log_density(h);
  LocalShape shape = shape_at(log_density, h, height);
  for (int count = 0; count < most_steps; ++count) {
    Vector step = (held ? narrowed(shape.covariance, *held, 0) : shape.covariance) * shape.gradient;
    if (step.dot(shape.gradient) < least_gain) break;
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
  return {std::move(h), height, std::move(shape.covariance)};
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
  const Summit top = climb(log_density, std::move(start), kMostClimbingSteps, /*least_gain=*/1e-3);
  return {top.h, top.covariance.llt().matrixL()};
}

std::vector<HyperMode> trace_ridges(const LogDensity& log_density, const HyperMode& mode) {
  const Summit top{mode.centre, log_density(mode.centre), mode.axes * mode.axes.transpose()};
  std::vector<HyperMode> found;
  for (Index j = 0; j < top.h.size(); ++j) {
    for (const double direction : {-1.0, 1.0}) {
      double stride = std::min(std::sqrt(top.covariance(j, j)), kLongestFirstStride);
      Summit point = top;
      for (int count = 0; count < kMostRidgePoints; ++count, stride *= kStrideGrowth) {
        Vector step = point.covariance.col(j) * (direction * stride / point.covariance(j, j));
        step = step.cwiseMax(-kLongestStep).cwiseMin(kLongestStep);
        point = climb(log_density, point.h + step, kMostCrestSteps, /*least_gain=*/0.5, j);
        if (!(point.height > top.height - kRidgeDrop)) break;
        found.push_back({point.h, narrowed(point.covariance, j, stride * stride).llt().matrixL()});
      }
    }
  }
  return found;
}

}  // namespace smallarea
