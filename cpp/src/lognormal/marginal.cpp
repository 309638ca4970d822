#include "smallarea/lognormal/marginal.hpp"

#include <Eigen/Cholesky>
#include <Eigen/SparseCholesky>
#include <utility>

namespace smallarea {
namespace {

using Triplets = std::vector<Eigen::Triplet<double, Index>>;

std::vector<ErrorBlock> error_blocks(const DirectTotals& direct) {
  std::vector<ErrorBlock> blocks;
  Index first = 0;
  for (const Matrix& correlation : direct.correlations) {
    require(correlation.rows() == correlation.cols() &&
                first + correlation.rows() <= direct.variance.size(),
            "correlations must be square, and match the observations");
    const Vector sd = direct.variance.segment(first, correlation.rows()).cwiseSqrt();
    blocks.push_back({first, sd.asDiagonal() * correlation * sd.asDiagonal()});
    first += correlation.rows();
  }
  for (; first < direct.variance.size(); ++first) {
    blocks.push_back({first, Matrix::Constant(1, 1, direct.variance[first])});
  }
  return blocks;
}

}  // namespace

MarginalModel::MarginalModel(LogNormalMoments blocks, const DirectTotals& direct)
    : blocks_(std::move(blocks)),
      members_(direct.value.size(), direct.observation.size()),
      direct_(direct.value),
      errors_(error_blocks(direct)) {
  require(direct.observation.size() == blocks_.mean.size() &&
              all_below(direct.observation.array() + 1, direct_.size() + 1),
          "observation must be in range for every block");
  require(direct.variance.size() == direct_.size(), "variance must have one value per observation");
  for (Index b = 0; b < direct.observation.size(); ++b) {
    members_.startVec(b);
    if (direct.observation[b] >= 0) members_.insertBack(direct.observation[b], b) = 1;
  }
  members_.finalize();
  mean_ = members_ * blocks_.mean;
  own_ = members_ * blocks_.own;
  loadings_ = members_ * blocks_.loadings;
}

Vector MarginalModel::model_variance() const {
  return own_ + loadings_.cwiseAbs2() * Vector::Ones(loadings_.cols());
}

Matrix MarginalModel::block_covariance_times(const Matrix& values) const {
  require(values.rows() == mean_.size(), "values must have one row per observation");
  const Matrix spread = members_.transpose() * values;
  const Matrix shared = loadings_.transpose() * values;
  return blocks_.own.asDiagonal() * spread + blocks_.loadings * shared;
}

Matrix MarginalModel::own_and_errors(const ErrorBlock& block) const {
  Matrix sum = block.covariance;
  sum.diagonal() += own_.segment(block.first, sum.rows());
  return sum;
}

Matrix MarginalModel::solve(const Matrix& values) const {
  require(values.rows() == mean_.size(), "values must have one row per observation");
  Triplets entries;
  for (const ErrorBlock& block : errors_) {
    const Index count = block.covariance.rows();
    const Matrix inverse = own_and_errors(block).llt().solve(Matrix::Identity(count, count));
    for (Index j = 0; j < count; ++j) {
      for (Index i = 0; i < count; ++i) {
        entries.emplace_back(block.first + i, block.first + j, inverse(i, j));
      }
    }
  }
  SparseMatrix inverse(mean_.size(), mean_.size());
  inverse.setFromTriplets(entries.begin(), entries.end());
  if (loadings_.cols() == 0) return inverse * values;

  const SparseMatrix weighted = inverse * loadings_;
  SparseMatrix identity(loadings_.cols(), loadings_.cols());
  identity.setIdentity();
  const SparseMatrix transposed = loadings_.transpose();
  const SparseMatrix gram = transposed * weighted;
  const Eigen::SimplicialLLT<SparseMatrix> cholesky(gram + identity);
  const Matrix effects = cholesky.solve(Matrix(weighted.transpose() * values));
  return inverse * values - weighted * effects;
}

Vector MarginalModel::quasi_likelihood() const {
  return blocks_.mean + block_covariance_times(solve(residual()));
}

}  // namespace smallarea
