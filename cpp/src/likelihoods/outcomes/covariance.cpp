#include "smallarea/likelihoods/outcomes/covariance.hpp"

#include <cmath>
#include <utility>

namespace smallarea {
namespace {

constexpr double kLkjShape = 2;
constexpr double kCoordinateStep = 1e-5;

// Where the partial correlations of a row start, after the sds.
Index first_partial(Index row) { return row * (row - 1) / 2; }

}  // namespace

OutcomeCovariance::OutcomeCovariance(Index outcomes, std::vector<ScalePrior> priors)
    : outcomes_(outcomes), priors_(std::move(priors)) {
  require(outcomes > 0 && size() > 0 && size() % outcomes == 0, "priors must cover whole periods");
}

std::vector<Index> OutcomeCovariance::sd_coordinates() const {
  std::vector<Index> found(size());
  for (Index k = 0; k < size(); ++k) found[k] = k / outcomes_ * per_period() + k % outcomes_;
  return found;
}

Vector OutcomeCovariance::start() const {
  Vector h = Vector::Zero(coordinate_count());
  for (const Index j : sd_coordinates()) h[j] = -1;
  return h;
}

double OutcomeCovariance::root_row(Index period, Index row, const double* h, Vector& out) const {
  const ScalePrior& prior = priors_[period * outcomes_ + row];
  double log_density = prior.log_density(h[row]);
  double left = prior.value(h[row]);
  out.setZero(outcomes_);
  for (Index column = 0; column < row; ++column) {
    const double coordinate = h[outcomes_ + first_partial(row) + column];
    const double cosh = std::cosh(coordinate);
    out[column] = left * std::tanh(coordinate);
    left /= cosh;
    log_density -= (2 * kLkjShape + static_cast<double>(outcomes_ - 2 - column)) * std::log(cosh);
  }
  out[row] = left;
  return log_density;
}

double OutcomeCovariance::root(const double* h, Matrix& lower) const {
  lower.setZero(size(), size());
  Vector values;
  double log_density = 0;
  for (Index period = 0; period < periods(); ++period, h += per_period()) {
    for (Index row = 0; row < outcomes_; ++row) {
      log_density += root_row(period, row, h, values);
      for (Index later = period; later < periods(); ++later) {
        lower.row(later * outcomes_ + row).segment(period * outcomes_, outcomes_) = values;
      }
    }
  }
  return log_density;
}

// By central differences: each coordinate moves one row, and their error affects only speed.
void OutcomeCovariance::pull_back(const double* h, const Matrix& root_gradient, double* out) const {
  Vector values;
  Vector gradient(outcomes_);
  for (Index period = 0; period < periods(); ++period, h += per_period(), out += per_period()) {
    Vector moved = Eigen::Map<const Vector>(h, per_period());
    for (Index row = 0; row < outcomes_; ++row) {
      gradient.setZero();
      for (Index later = period; later < periods(); ++later) {
        gradient +=
            root_gradient.row(later * outcomes_ + row).segment(period * outcomes_, outcomes_);
      }
      for (Index column = 0; column <= row; ++column) {
        const Index j = column == row ? row : outcomes_ + first_partial(row) + column;
        out[j] = 0;
        for (const double step : {-kCoordinateStep, kCoordinateStep}) {
          moved[j] = h[j] + step;
          const double log_density = root_row(period, row, moved.data(), values);
          out[j] += (log_density + gradient.dot(values)) / (2 * step);
        }
        moved[j] = h[j];
      }
    }
  }
}

double OutcomeCovariance::prior_curvature(const double* h, Index j) const {
  constexpr double step = 0.01;
  Matrix lower;
  Vector moved = Eigen::Map<const Vector>(h, coordinate_count());
  double drop = 2 * root(h, lower);
  for (const double shift : {-step, step}) {
    moved[j] = h[j] + shift;
    drop -= root(moved.data(), lower);
  }
  return drop / (step * step);
}

void OutcomeCovariance::report(const double* h, double* out) const {
  std::vector<Vector> rows(outcomes_);
  for (Index period = 0; period < periods(); ++period, h += per_period(), out += per_period()) {
    for (Index row = 0; row < outcomes_; ++row) {
      root_row(period, row, h, rows[row]);
      out[row] = rows[row].norm();
      for (Index column = 0; column < row; ++column) {
        out[outcomes_ + first_partial(row) + column] =
            rows[row].dot(rows[column]) / (out[row] * out[column]);
      }
    }
  }
}

}  // namespace smallarea
