#include "smallarea/likelihoods/outcomes/surrogate.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>

namespace smallarea {
namespace {

using SparseEntries = std::vector<Eigen::Triplet<double, Index>>;

// A site that sees very many levels of an effect would make the precision dense. Those of little
// weight are left to the Hamiltonian steps.
constexpr double kLeastLevelWeight = 1.0 / 32;
constexpr double kLeastLeftShare = 0.01;
constexpr double kCovarianceStep = 1e-4;
constexpr double kPriorCurvature = 1;

Matrix inverse_of(const Matrix& positive) {
  return positive.llt().solve(Matrix::Identity(positive.rows(), positive.cols()));
}

// (noise + precision^-1)^-1 = factor * precision, for a positive definite noise.
Matrix damping_by(const Matrix& noise, const Matrix& precision) {
  const Matrix inverse = inverse_of(noise);
  return Matrix((inverse + precision).llt().solve(inverse)).transpose();
}

Matrix symmetrised(const Matrix& matrix) { return (matrix + matrix.transpose()) / 2; }

Matrix covariance_at(const OutcomeCovariance& covariance, const double* h) {
  Matrix root;
  covariance.root(h, root);
  return root * root.transpose();
}

std::vector<Matrix> site_correlations(const OutcomeSites& sites) {
  const Index stride = Conditioning::padded(sites.count());
  std::vector<Matrix> found(sites.count(),
                            Matrix::Identity(sites.share.cols(), sites.share.cols()));
  const BlockDiagonal* correlation = sites.likelihood->error_correlation();
  if (correlation == nullptr) return found;
  for (const auto& [first, values] : correlation->blocks()) {
    for (Index j = 0; j < values.cols(); ++j) {
      for (Index i = 0; i < values.rows(); ++i) {
        const Index one = sites.observed[first + i];
        const Index other = sites.observed[first + j];
        if (one % stride == other % stride)
          found[one % stride](one / stride, other / stride) = values(i, j);
      }
    }
  }
  return found;
}

// Shares without data divide what the others leave.
void fill_unobserved_shares(const OutcomeSites& sites, SiteAverages& start) {
  const Index count = sites.covariance.outcomes() + 1;
  for (Index first = 0; first < sites.share.cols(); first += count) {
    for (Index site = 0; site < sites.count(); ++site) {
      double left = 1;
      double unobserved = 0;
      for (Index k = first; k < first + count; ++k) {
        const bool has_data = start.information(site, k) > 0;
        left -= has_data ? std::exp(start.log_mean(site, k)) : 0;
        unobserved += has_data ? 0 : 1;
      }
      for (Index k = first; k < first + count; ++k) {
        if (start.information(site, k) == 0)
          start.log_mean(site, k) = std::log(std::max(left, kLeastLeftShare) / unobserved);
      }
    }
  }
}

// Of a site's log means in its coordinates.
Matrix jacobian_at(const OutcomeSites& sites, const Vector& log_mean) {
  const Index count = sites.covariance.outcomes() + 1;
  Matrix jacobian = Matrix::Zero(log_mean.size(), sites.predictors());
  for (Index k = 0; k < sites.predictors(); ++k) {
    jacobian(sites.rate_of(k), k) = 1;
    if (sites.response != Response::shares) continue;
    const Index first = sites.reference_of(k) + 1 - count;
    const double sum = log_mean.segment(first, count).array().exp().sum();
    jacobian.col(k).segment(first, count).array() -= std::exp(log_mean[sites.rate_of(k)]) / sum;
  }
  return jacobian;
}

// Fisher's, between the entries of the rows' covariance.
void add_covariance_information(const Matrix& overlap, const Matrix& precision, Matrix& sum) {
  const Index size = overlap.rows();
  for (Index l = 0; l < size; ++l) {
    for (Index k = 0; k < size; ++k) {
      for (Index n = 0; n < size; ++n) {
        sum.col(k + l * size).segment(n * size, size) +=
            overlap(k, l) * precision(n, l) / 2 * overlap.col(n).cwiseProduct(precision.col(k));
      }
    }
  }
}

// Each site's weighted mean of its rows' designs, in the columns from `first` on.
void append_mean_design(const OutcomeSites& sites, const Matrix& weight, Index first,
                        SparseEntries& design) {
  for (Index k = 0; k < sites.predictors(); ++k) {
    const SparseMatrix& rows = sites.design_matrices[k];
    for (Index column = first; column < rows.cols(); ++column) {
      sites.segments.sum_column(rows, column, weight.col(k).data(), [&](Index site, double mean) {
        if (column < sites.coefficient_count || std::abs(mean) > kLeastLevelWeight)
          design.emplace_back(site * sites.predictors() + k, column, mean);
      });
    }
  }
}

}  // namespace

SiteAverages::SiteAverages(const OutcomeSites& sites)
    : log_mean(sites.by_site(sites.share.cols())),
      gradient(log_mean),
      information(log_mean),
      share(Matrix::Zero(sites.rows(), sites.predictors())) {}

void SiteAverages::add(const OutcomeLikelihood& likelihood, double weight) {
  const OutcomeSites& sites = likelihood.sites();
  const SiteRates& rates = likelihood.rates();
  log_mean += weight * rates.log_mean;
  gradient += weight * likelihood.log_mean_gradient();
  Vector observed(sites.observed.size());
  for (Index k = 0; k < observed.size(); ++k) observed[k] = rates.log_mean(sites.observed[k]);
  observed = sites.likelihood->information(observed);
  for (Index k = 0; k < observed.size(); ++k)
    information(sites.observed[k]) += weight * observed[k];
  for (Index k = 0; k < share.cols(); ++k) {
    const Index rate = sites.rate_of(k);
    for (Index row = 0; row < share.rows(); ++row) {
      const double relative =
          sites.response == Response::predictor
              ? 1
              : rates.of_rows(row, rate) / rates.mean(sites.segments.run_of(row), rate);
      share(row, k) += weight * sites.share(row, rate) * relative;
    }
  }
}

Surrogate::Surrogate(const OutcomeSites& sites)
    : sites_(sites),
      inverse_correlation_(site_correlations(sites)),
      precision_(sites.count(), Matrix::Zero(sites.predictors(), sites.predictors())),
      linear_(sites.count(), Vector::Zero(sites.predictors())),
      weight_(Matrix::Zero(sites.rows(), sites.predictors())) {
  for (Matrix& correlation : inverse_correlation_) correlation = inverse_of(correlation);
  SiteAverages start(sites);
  const Vector values = sites.likelihood->start();
  const Vector information = sites.likelihood->information(values);
  for (Index k = 0; k < values.size(); ++k) {
    start.log_mean(sites.observed[k]) = values[k];
    start.information(sites.observed[k]) = information[k];
  }
  if (sites.response == Response::shares) fill_unobserved_shares(sites, start);
  for (Index k = 0; k < sites.predictors(); ++k)
    start.share.col(k) = sites.share.col(sites.rate_of(k));
  update(start, 1);
}

void Surrogate::update(const SiteAverages& averages, double step) {
  Matrix coordinates;
  sites_.coordinates(averages.log_mean, coordinates);
  for (Index site = 0; site < sites_.count(); ++site) {
    const Matrix jacobian = jacobian_at(sites_, averages.log_mean.row(site));
    const Matrix scaled =
        Vector(averages.information.row(site)).cwiseSqrt().asDiagonal() * jacobian;
    const Matrix precision = scaled.transpose() * Matrix(inverse_correlation_[site] * scaled);
    const Vector linear = precision * Vector(coordinates.row(site)) +
                          jacobian.transpose() * Vector(averages.gradient.row(site));
    if (!std::isfinite(precision.sum() + linear.sum())) continue;
    precision_[site] += step * (precision - precision_[site]);
    linear_[site] += step * (linear - linear_[site]);
  }
  if (averages.share.allFinite()) weight_ += step * (averages.share - weight_);
}

Transport Surrogate::transport(const double* h, Index held) const {
  const Index size = sites_.predictors();
  const Matrix covariance = covariance_at(sites_.covariance, h);
  Transport::Stage level{weight_, Conditioning(sites_.count(), size)};
  Transport::Stage tilt = level;
  std::vector<Marginal> marginals;
  for (Index site = 0; site < sites_.count(); ++site) {
    const auto [first, count] = sites_.segments.rows(site);
    const auto rows = static_cast<double>(count);
    const Matrix weight = weight_.middleRows(first, count);
    level.direction.middleRows(first, count).setConstant(1 / std::sqrt(rows));
    level.conditioning.set(site, Matrix::Constant(size, size, 1 / std::sqrt(rows)),
                           precision_[site], linear_[site]);

    Matrix direction = weight.rowwise() - weight.colwise().mean();
    for (auto column : direction.colwise()) {
      const double length = column.norm();
      column *= length > 1e-3 / std::sqrt(rows) ? 1 / length : 0;
    }
    tilt.direction.middleRows(first, count) = direction;
    const Matrix damping = damping_by(covariance / rows, precision_[site]);
    tilt.conditioning.set(site, weight.transpose() * direction,
                          symmetrised(damping * precision_[site]), damping * linear_[site]);

    const Matrix overlap = weight.transpose() * weight;
    marginals.push_back(
        {overlap, symmetrised(damping_by(covariance.cwiseProduct(overlap), precision_[site]) *
                              precision_[site])});
  }
  Transport found{{}, information(h, marginals, held)};
  if (sites_.rows() > sites_.count()) found.stages.push_back(std::move(tilt));
  found.stages.push_back(std::move(level));
  return found;
}

// Fisher's, for the Gaussian model. A log total's mean rises by half of each row's variance, less
// half of its own.
SparseMatrix Surrogate::information(const double* h, const std::vector<Marginal>& marginals,
                                    Index held) const {
  const Index size = sites_.predictors();
  const Index coordinates = held > 0 ? 0 : sites_.covariance.coordinate_count();
  const Matrix covariance = covariance_at(sites_.covariance, h);
  Matrix slopes(size * size, coordinates);
  for (Index j = 0; j < coordinates; ++j) {
    Vector moved = Eigen::Map<const Vector>(h, coordinates);
    moved[j] += kCovarianceStep;
    const Matrix slope =
        (covariance_at(sites_.covariance, moved.data()) - covariance) / kCovarianceStep;
    slopes.col(j) = Eigen::Map<const Vector>(slope.data(), slope.size());
  }

  SparseEntries design;
  SparseEntries weights;
  Matrix of_entries = Matrix::Zero(size * size, size * size);
  for (Index site = 0; site < sites_.count(); ++site) {
    const auto& [overlap, precision] = marginals[site];
    for (Index a = 0; a < size * size; ++a) {
      weights.emplace_back(site * size + a % size, site * size + a / size, precision(a));
    }
    if (coordinates == 0) continue;
    add_covariance_information(overlap, precision, of_entries);
    for (Index l = 0; l < size && sites_.response == Response::exponential; ++l) {
      for (Index j = 0; j < coordinates; ++j) {
        const double rise = slopes(l * (size + 1), j) * (1 - overlap(l, l)) / 2;
        if (rise != 0) design.emplace_back(site * size + l, j, rise);
      }
    }
  }
  append_mean_design(sites_, weight_, held, design);
  const auto matrix_of = [](const SparseEntries& entries, Index rows, Index columns) {
    SparseMatrix matrix(rows, columns);
    matrix.setFromTriplets(entries.begin(), entries.end());
    return matrix;
  };
  Matrix of_coordinates = slopes.transpose() * Matrix(of_entries * slopes);
  for (Index j = 0; j < coordinates; ++j) {
    of_coordinates(j, j) += std::max(kPriorCurvature, sites_.covariance.prior_curvature(h, j));
  }
  SparseEntries own;
  for (Index a = 0; a < of_coordinates.size(); ++a)
    own.emplace_back(a % coordinates, a / coordinates, of_coordinates(a));
  const Index stacked = sites_.count() * size;
  const SparseMatrix means = matrix_of(design, stacked, sites_.shared_count());
  const SparseMatrix weighted = matrix_of(weights, stacked, stacked) * means;
  const SparseMatrix gram = SparseMatrix(means.transpose()) * weighted;
  return gram + matrix_of(own, gram.rows(), gram.cols());
}

}  // namespace smallarea
