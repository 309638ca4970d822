// A Gaussian surrogate for each group's data, and the transport that follows from it.
#include "smallarea/approx/multivariate.hpp"

namespace smallarea {
namespace {

using SparseEntries = std::vector<Eigen::Triplet<double, Index>>;

constexpr double kLeastLeftShare = 0.01;
constexpr double kCovarianceStep = 1e-4;

Matrix inverse_of(const Matrix& positive) {
  return positive.llt().solve(Matrix::Identity(positive.rows(), positive.cols()));
}

// Returns the F for which (noise + precision^-1)^-1 = F precision. The noise is positive definite.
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

std::vector<Matrix> group_correlations(const OutcomeGroups& groups) {
  const Index stride = padded_groups(groups.count());
  std::vector<Matrix> found(groups.count(),
                            Matrix::Identity(groups.share.cols(), groups.share.cols()));
  const BlockDiagonal* correlation = groups.likelihood->error_correlation();
  if (correlation == nullptr) return found;
  for (const auto& [first, values] : correlation->blocks()) {
    for (Index j = 0; j < values.cols(); ++j) {
      for (Index i = 0; i < values.rows(); ++i) {
        const Index one = groups.observed[first + i];
        const Index other = groups.observed[first + j];
        if (one % stride == other % stride)
          found[one % stride](one / stride, other / stride) = values(i, j);
      }
    }
  }
  return found;
}

// Shares without data divide what the others leave.
void fill_unobserved_shares(const OutcomeGroups& groups, GroupAverages& start) {
  const Index count = groups.covariance.outcomes() + 1;
  for (Index first = 0; first < groups.share.cols(); first += count) {
    for (Index group = 0; group < groups.count(); ++group) {
      double left = 1;
      double unobserved = 0;
      for (Index k = first; k < first + count; ++k) {
        const bool has_data = start.information(group, k) > 0;
        left -= has_data ? std::exp(start.log_mean(group, k)) : 0;
        unobserved += has_data ? 0 : 1;
      }
      for (Index k = first; k < first + count; ++k) {
        if (start.information(group, k) == 0)
          start.log_mean(group, k) = std::log(std::max(left, kLeastLeftShare) / unobserved);
      }
    }
  }
}

// Returns the derivatives of a group's log means in its coordinates.
Matrix jacobian_at(const OutcomeGroups& groups, const Vector& log_mean) {
  const Index count = groups.covariance.outcomes() + 1;
  Matrix jacobian = Matrix::Zero(log_mean.size(), groups.predictors());
  for (Index k = 0; k < groups.predictors(); ++k) {
    jacobian(groups.rate_of(k), k) = 1;
    if (groups.response != Response::shares) continue;
    const Index first = groups.reference_of(k) + 1 - count;
    const double sum = log_mean.segment(first, count).array().exp().sum();
    jacobian.col(k).segment(first, count).array() -= std::exp(log_mean[groups.rate_of(k)]) / sum;
  }
  return jacobian;
}

// Adds Fisher's information about the entries of the rows' covariance.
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

// Appends each group's weighted mean of its rows' designs, in the columns from `first` on.
void append_mean_design(const OutcomeGroups& groups, const Matrix& weight, Index first,
                        SparseEntries& design) {
  for (Index k = 0; k < groups.predictors(); ++k) {
    const SparseMatrix& rows = groups.design_matrices[k];
    for (Index column = first; column < rows.cols(); ++column) {
      groups.segments.sum_column(rows, column, weight.col(k).data(), [&](Index group, double mean) {
        if (column < groups.coefficient_count ||
            std::abs(mean) > kTuning.multivariate.least_level_weight)
          design.emplace_back(group * groups.predictors() + k, column, mean);
      });
    }
  }
}

}  // namespace

GroupAverages::GroupAverages(const OutcomeGroups& groups)
    : log_mean(groups.by_group(groups.share.cols())),
      gradient(log_mean),
      information(log_mean),
      share(Matrix::Zero(groups.rows(), groups.predictors())) {}

void GroupAverages::add(const OutcomeLikelihood& likelihood, double weight) {
  const OutcomeGroups& groups = likelihood.groups();
  const GroupRates& rates = likelihood.rates();
  log_mean += weight * rates.log_mean;
  gradient += weight * likelihood.log_mean_gradient();
  Vector observed(groups.observed.size());
  for (Index k = 0; k < observed.size(); ++k) observed[k] = rates.log_mean(groups.observed[k]);
  observed = groups.likelihood->information(observed);
  for (Index k = 0; k < observed.size(); ++k)
    information(groups.observed[k]) += weight * observed[k];
  for (Index k = 0; k < share.cols(); ++k) {
    const Index rate = groups.rate_of(k);
    for (Index row = 0; row < share.rows(); ++row) {
      const double relative =
          groups.response == Response::predictor
              ? 1
              : rates.of_rows(row, rate) / rates.mean(groups.segments.run_of(row), rate);
      share(row, k) += weight * groups.share(row, rate) * relative;
    }
  }
}

Surrogate::Surrogate(const OutcomeGroups& groups)
    : groups_(groups),
      inverse_correlation_(group_correlations(groups)),
      precision_(groups.count(), Matrix::Zero(groups.predictors(), groups.predictors())),
      linear_(groups.count(), Vector::Zero(groups.predictors())),
      weight_(Matrix::Zero(groups.rows(), groups.predictors())) {
  for (Matrix& correlation : inverse_correlation_) correlation = inverse_of(correlation);
  GroupAverages start(groups);
  const Vector values = groups.likelihood->start();
  const Vector information = groups.likelihood->information(values);
  for (Index k = 0; k < values.size(); ++k) {
    start.log_mean(groups.observed[k]) = values[k];
    start.information(groups.observed[k]) = information[k];
  }
  if (groups.response == Response::shares) fill_unobserved_shares(groups, start);
  for (Index k = 0; k < groups.predictors(); ++k)
    start.share.col(k) = groups.share.col(groups.rate_of(k));
  update(start, 1);
}

void Surrogate::update(const GroupAverages& averages, double step) {
  Matrix coordinates;
  groups_.coordinates(averages.log_mean, coordinates);
  for (Index group = 0; group < groups_.count(); ++group) {
    const Matrix jacobian = jacobian_at(groups_, averages.log_mean.row(group));
    const Matrix scaled =
        Vector(averages.information.row(group)).cwiseSqrt().asDiagonal() * jacobian;
    const Matrix precision = scaled.transpose() * Matrix(inverse_correlation_[group] * scaled);
    const Vector linear = precision * Vector(coordinates.row(group)) +
                          jacobian.transpose() * Vector(averages.gradient.row(group));
    if (!std::isfinite(precision.sum() + linear.sum())) continue;
    precision_[group] += step * (precision - precision_[group]);
    linear_[group] += step * (linear - linear_[group]);
  }
  if (averages.share.allFinite()) weight_ += step * (averages.share - weight_);
}

Transport Surrogate::transport(const double* h, Index held) const {
  const Index size = groups_.predictors();
  const Matrix covariance = covariance_at(groups_.covariance, h);
  Transport::Stage level{weight_, Conditioning(groups_.count(), size)};
  Transport::Stage tilt = level;
  std::vector<Marginal> marginals;
  for (Index group = 0; group < groups_.count(); ++group) {
    const auto [first, count] = groups_.segments.rows(group);
    const auto rows = static_cast<double>(count);
    const Matrix weight = weight_.middleRows(first, count);
    level.direction.middleRows(first, count).setConstant(1 / std::sqrt(rows));
    level.conditioning.set(group, Matrix::Constant(size, size, 1 / std::sqrt(rows)),
                           precision_[group], linear_[group]);

    Matrix direction = weight.rowwise() - weight.colwise().mean();
    for (auto column : direction.colwise()) {
      const double length = column.norm();
      column *= length > 1e-3 / std::sqrt(rows) ? 1 / length : 0;
    }
    tilt.direction.middleRows(first, count) = direction;
    const Matrix damping = damping_by(covariance / rows, precision_[group]);
    tilt.conditioning.set(group, weight.transpose() * direction,
                          symmetrised(damping * precision_[group]), damping * linear_[group]);

    const Matrix overlap = weight.transpose() * weight;
    marginals.push_back(
        {overlap, symmetrised(damping_by(covariance.cwiseProduct(overlap), precision_[group]) *
                              precision_[group])});
  }
  Transport found{{}, information(h, marginals, held)};
  if (groups_.rows() > groups_.count()) found.stages.push_back(std::move(tilt));
  found.stages.push_back(std::move(level));
  return found;
}

// Returns the Gaussian model's Fisher information. A log total's mean rises by half of each row's
// variance, less half of its own.
SparseMatrix Surrogate::information(const double* h, const std::vector<Marginal>& marginals,
                                    Index held) const {
  const Index size = groups_.predictors();
  const Index coordinates = held > 0 ? 0 : groups_.covariance.coordinate_count();
  const Matrix covariance = covariance_at(groups_.covariance, h);
  Matrix slopes(size * size, coordinates);
  for (Index j = 0; j < coordinates; ++j) {
    Vector moved = Eigen::Map<const Vector>(h, coordinates);
    moved[j] += kCovarianceStep;
    const Matrix slope =
        (covariance_at(groups_.covariance, moved.data()) - covariance) / kCovarianceStep;
    slopes.col(j) = Eigen::Map<const Vector>(slope.data(), slope.size());
  }

  SparseEntries design;
  SparseEntries weights;
  Matrix of_entries = Matrix::Zero(size * size, size * size);
  for (Index group = 0; group < groups_.count(); ++group) {
    const auto& [overlap, precision] = marginals[group];
    for (Index a = 0; a < size * size; ++a) {
      weights.emplace_back(group * size + a % size, group * size + a / size, precision(a));
    }
    if (coordinates == 0) continue;
    add_covariance_information(overlap, precision, of_entries);
    for (Index l = 0; l < size && groups_.response == Response::exponential; ++l) {
      for (Index j = 0; j < coordinates; ++j) {
        const double rise = slopes(l * (size + 1), j) * (1 - overlap(l, l)) / 2;
        if (rise != 0) design.emplace_back(group * size + l, j, rise);
      }
    }
  }
  append_mean_design(groups_, weight_, held, design);
  const auto matrix_of = [](const SparseEntries& entries, Index rows, Index columns) {
    SparseMatrix matrix(rows, columns);
    matrix.setFromTriplets(entries.begin(), entries.end());
    return matrix;
  };
  Matrix of_coordinates = slopes.transpose() * Matrix(of_entries * slopes);
  for (Index j = 0; j < coordinates; ++j) {
    of_coordinates(j, j) += std::max(kTuning.multivariate.least_coordinate_curvature,
                                     groups_.covariance.prior_curvature(h, j));
  }
  SparseEntries own;
  for (Index a = 0; a < of_coordinates.size(); ++a)
    own.emplace_back(a % coordinates, a / coordinates, of_coordinates(a));
  const Index stacked = groups_.count() * size;
  const SparseMatrix means = matrix_of(design, stacked, groups_.shared_count());
  const SparseMatrix weighted = matrix_of(weights, stacked, stacked) * means;
  const SparseMatrix gram = SparseMatrix(means.transpose()) * weighted;
  return gram + matrix_of(own, gram.rows(), gram.cols());
}

}  // namespace smallarea
