#include "smallarea/approx/approximation.hpp"

#include <Eigen/Cholesky>
#include <optional>

#include "smallarea/math/spectrum.hpp"

namespace smallarea {
namespace {

constexpr double kDifference = 0.01;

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
  const Vector variances = values.cwiseAbs().cwiseMax(kTuning.mode.least_curvature).cwiseInverse();
  return {gradient, vectors * variances.asDiagonal() * vectors.transpose()};
}

// Returns the covariance as if coordinate j had been measured with that variance.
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
    step *= std::min(1.0, kTuning.mode.longest_step / step.lpNorm<Eigen::Infinity>());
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
  const Summit top =
      climb(log_density, std::move(start), kTuning.mode.most_steps, /*least_gain=*/1e-3);
  return {top.h, top.covariance.llt().matrixL()};
}

std::vector<HyperMode> trace_ridges(const LogDensity& log_density, const HyperMode& mode) {
  const Summit top{mode.centre, log_density(mode.centre), mode.axes * mode.axes.transpose()};
  std::vector<HyperMode> found;
  for (Index j = 0; j < top.h.size(); ++j) {
    for (const double direction : {-1.0, 1.0}) {
      double stride = std::min(std::sqrt(top.covariance(j, j)), kTuning.mode.longest_first_stride);
      Summit point = top;
      for (int count = 0; count < kTuning.mode.most_ridge_points;
           ++count, stride *= kTuning.mode.stride_growth) {
        Vector step = point.covariance.col(j) * (direction * stride / point.covariance(j, j));
        step = step.cwiseMax(-kTuning.mode.longest_step).cwiseMin(kTuning.mode.longest_step);
        point = climb(log_density, point.h + step, kTuning.mode.most_crest_steps,
                      /*least_gain=*/0.5, j);
        if (!(point.height > top.height - kTuning.mode.ridge_drop)) break;
        found.push_back({point.h, narrowed(point.covariance, j, stride * stride).llt().matrixL()});
      }
    }
  }
  return found;
}

Position::Position(const Approximation& approximation, Index moving, const Random& random,
                   const Control& control)
    : approximation(approximation), control(control), random(random), z(Vector::Zero(moving)) {
  settings.has_hamiltonian = !approximation.is_exact;
  if (approximation.horseshoe) scales = approximation.horseshoe->typical;
}

double Position::swap_in(const Vector& h) {
  control.stop_if_cancelled();
  const double before = log_weight();
  swap_factors();
  set_hyperparameters(h);
  return log_weight() - before;
}

double Position::try_hyperparameters(const Vector& h, double log_proposal_ratio) {
  double log_ratio = swap_in(h) + log_proposal_ratio;
  if (!std::isfinite(log_ratio)) {
    swap_factors();
    return 0;
  }
  if (!approximation.is_exact) {
    evaluate(z, proposed_);
    log_ratio += proposed_.remainder - current.remainder;
  }
  if (random.accepts(log_ratio)) {
    std::swap(current, proposed_);
  } else {
    swap_factors();
  }
  return acceptance_chance(log_ratio);
}

double Position::try_scales(HorseshoeScales offered) {
  const double before = log_marginal();
  std::swap(scales, offered);
  double log_ratio = swap_in(Vector(hyperparameters()));
  log_ratio -= log_marginal() - before;
  if (std::isfinite(log_ratio) && !approximation.is_exact) {
    evaluate(z, proposed_);
    log_ratio += proposed_.remainder - current.remainder;
  }
  if (!std::isfinite(log_ratio)) log_ratio = -kInfinity;
  if (!random.accepts(log_ratio)) {
    swap_factors();
    scales = std::move(offered);
  } else if (!approximation.is_exact) {
    std::swap(current, proposed_);
  }
  return acceptance_chance(log_ratio);
}

double Position::log_density_at(const Vector& h) {
  const double found = std::isfinite(swap_in(h)) ? log_weight() + remainder_alone() : -kInfinity;
  swap_factors();
  return found;
}

}  // namespace smallarea
