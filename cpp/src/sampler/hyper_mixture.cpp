#include "smallarea/sampler/hyper_mixture.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <numbers>

namespace smallarea {
namespace {

constexpr double kDegrees = 6;
constexpr double kLeastGain = 1;
constexpr Index kMostAdditions = 16;
constexpr Index kPointsPerDimension = 8;
constexpr double kSmallShare = 0.015;  // of the heaviest point, once the ridge is explored
constexpr int kRefinements = 10;

void draw_student(const HyperMode& student, Random& random, Vector& h) {
  double squares = 0;
  for (int k = 0; k < kDegrees; ++k) squares += std::pow(random.normal(), 2);
  h = student.centre;
  for (const auto& axis : student.axes.colwise()) {
    h += std::sqrt(kDegrees / squares) * random.normal() * axis;
  }
}

double squared_distance(const HyperMode& student, const Vector& h) {
  return student.axes.triangularView<Eigen::Lower>().solve(h - student.centre).squaredNorm();
}

// Without the constant that all of one dimension share.
double student_density(const HyperMode& student, const Vector& h) {
  const auto d = static_cast<double>(h.size());
  return std::pow(1 + squared_distance(student, h) / kDegrees, -(kDegrees + d) / 2) /
         student.axes.diagonal().prod();
}

// (component, point)
Matrix student_densities(const std::vector<HyperMode>& students, const Matrix& points) {
  Matrix found(students.size(), points.cols());
  for (Index i = 0; i < found.cols(); ++i) {
    for (Index k = 0; k < found.rows(); ++k)
      found(k, i) = student_density(students[k], points.col(i));
  }
  return found;
}

}  // namespace

bool is_curved(const LogDensity& log_density, const HyperMode& mode) {
  const Index d = mode.centre.size();
  for (Index j = 0; j < d && d > 1; ++j) {
    for (const double distance : {-2.0, 2.0}) {
      const Vector h = mode.centre + distance * mode.axes.col(j);
      double gain = 0;
      for (Index k = 0; k < d; ++k) {
        const Vector step = mode.axes.col(k) / 2;
        if (k != j) gain += std::pow(log_density(h + step) - log_density(h - step), 2) / 2;
      }
      if (gain > kLeastGain) return true;
    }
  }
  return false;
}

HyperMixture::HyperMixture(const LogDensity& log_density, const HyperMode& mode,
                           const std::vector<HyperMode>& ridges)
    : components_{mode} {
  for (const HyperMode& point : ridges) {
    const auto covers = [&](const HyperMode& other) {
      return squared_distance(point, other.centre) < 1 && squared_distance(other, point.centre) < 1;
    };
    if (std::ranges::none_of(components_, covers)) components_.push_back(point);
  }
  const Index most = std::ssize(components_) + kMostAdditions;
  const Index batch = kPointsPerDimension * mode.centre.size();
  Random random(0, 0);
  Matrix points(mode.centre.size(), 0);
  Vector heights;
  Vector weights;
  for (Vector h;; components_.push_back(shape_near(log_density, h))) {
    const Index first = points.cols();
    points.conservativeResize(Eigen::NoChange, batch * std::ssize(components_));
    heights.conservativeResize(points.cols());
    for (Index i = first; i < points.cols(); ++i) {
      draw_student(components_[i / batch], random, h);
      points.col(i) = h;
      const double height = log_density(h);
      heights[i] = std::isfinite(height) ? height : -kInfinity;
    }
    weights = (heights.array() - heights.maxCoeff()).exp();
    weights.array() /= student_densities(components_, points).colwise().sum().transpose().array();
    Index heaviest = 0;
    const bool is_explored = weights.maxCoeff(&heaviest) < kSmallShare * weights.sum();
    if (is_explored || std::ssize(components_) == most) break;
    h = points.col(heaviest);
  }
  shares_ = Vector::Ones(std::ssize(components_)) / std::ssize(components_);
  if (weights.allFinite()) refine(points, weights * weights.sum() / weights.squaredNorm());
}

// Expectation-maximisation, in which each component's first shape counts as a few points.
void HyperMixture::refine(const Matrix& points, const Vector& weights) {
  const std::vector<HyperMode> first = components_;
  const auto trust = static_cast<double>(points.rows() + 2);
  for (int round = 0; round < kRefinements; ++round) {
    Matrix counts = shares_.asDiagonal() * student_densities(components_, points);
    for (Index i = 0; i < counts.cols(); ++i) counts.col(i) *= weights[i] / counts.col(i).sum();
    shares_ = counts.rowwise().sum().array() + 1;
    shares_ /= shares_.sum();
    for (Index k = 0; k < counts.rows(); ++k) {
      const double total = trust + counts.row(k).sum();
      const Vector centre = (trust * first[k].centre + points * Vector(counts.row(k))) / total;
      const Matrix centred = points.colwise() - centre;
      const Matrix weighted = centred * counts.row(k).asDiagonal();
      Matrix squares = first[k].axes * first[k].axes.transpose();
      squares *= trust;
      squares += weighted * centred.transpose();
      components_[k] = {centre, Matrix(squares / total).llt().matrixL()};
    }
  }
}

void HyperMixture::draw(Random& random, Vector& h) const {
  Index k = 0;
  for (double left = random.uniform(); k + 1 < shares_.size() && left > shares_[k]; ++k) {
    left -= shares_[k];
  }
  draw_student(components_[k], random, h);
}

double HyperMixture::log_density(const Vector& h) const {
  const auto d = static_cast<double>(h.size());
  const double volume = std::tgamma(kDegrees / 2) / std::tgamma((kDegrees + d) / 2) *
                        std::pow(kDegrees * std::numbers::pi, d / 2);
  return std::log(shares_.dot(student_densities(components_, h).col(0)) / volume);
}

}  // namespace smallarea
