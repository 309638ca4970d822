#include "smallarea/lognormal/residuals.hpp"

#include <Eigen/Cholesky>
#include <algorithm>
#include <cmath>
#include <utility>

#include "smallarea/math/sequential_fit.hpp"

namespace smallarea {
namespace {

constexpr double kDiffuseSd = 1e8;
constexpr double kUndeterminedVariance = 1e8;
constexpr double kLeastFreedom = 1e-7;

// An error block's observations in their order, each less what the earlier ones say of its error.
struct Whitened {
  Indices observations;
  Indices columns;
  Matrix rows;  // on those columns, and then the residual
  Matrix root;  // the lower Cholesky factor of their part of R

  [[nodiscard]] SequentialFit::Row combination(const Vector& weights) const {
    const Vector sum = rows.transpose() * weights;
    return {columns, sum.head(columns.size()), sum[columns.size()]};
  }
  [[nodiscard]] SequentialFit::Row row(Index k) const {
    return {columns, rows.row(k).head(columns.size()), rows(k, columns.size())};
  }
};

Whitened whiten(const MarginalModel& model, const ErrorBlock& block, const SparseRows& design,
                const Vector& residual, const Indices& rank) {
  Indices local = first_indices(block.covariance.rows());
  std::ranges::sort(local, {}, [&](Index k) { return rank[block.first + k]; });
  const int* entries = design.innerIndexPtr();
  std::vector<Index> used(entries + design.outerIndexPtr()[block.first],
                          entries + design.outerIndexPtr()[block.first + local.size()]);
  std::ranges::sort(used);
  used.erase(std::ranges::unique(used).begin(), used.end());

  Whitened out{local.array() + block.first, Eigen::Map<Indices>(used.data(), std::ssize(used)),
               Matrix::Zero(local.size(), std::ssize(used) + 1),
               Matrix(model.own_and_errors(block)(local, local)).llt().matrixL()};
  for (Index k = 0; k < local.size(); ++k) {
    for (SparseRows::InnerIterator entry(design, out.observations[k]); entry; ++entry) {
      out.rows(k, std::ranges::lower_bound(used, entry.col()) - used.begin()) = entry.value();
    }
    out.rows(k, out.columns.size()) = residual[out.observations[k]];
  }
  out.root.triangularView<Eigen::Lower>().solveInPlace(out.rows);
  return out;
}

SequentialFit start_fit(const std::vector<Whitened>& blocks, Index fixed, Index columns) {
  SparseRows pattern(std::ssize(blocks), columns);
  Vector squares = Vector::Constant(columns, 1e-300);
  for (Index k = 0; k < pattern.rows(); ++k) {
    const Whitened& block = blocks[k];
    pattern.startVec(k);
    for (Index j = 0; j < block.columns.size(); ++j) {
      pattern.insertBack(k, block.columns[j]) = 1;
      squares[block.columns[j]] += block.rows.col(j).squaredNorm();
    }
  }
  pattern.finalize();
  Vector prior_sd = Vector::Ones(columns);
  prior_sd.head(fixed) = kDiffuseSd * squares.head(fixed).array().rsqrt();
  return {pattern, prior_sd};
}

double standardise(SequentialFit::Prediction prediction, double own_variance) {
  if (!(prediction.variance < kUndeterminedVariance * own_variance)) return kNaN;
  return prediction.error / std::sqrt(own_variance + prediction.variance);
}

// The fit must have absorbed every observation.
double standardise_fitted(SequentialFit& fit, const Whitened& block, const Vector& weights) {
  const auto [error, explained] = fit.predict(block.combination(weights));
  const double variance = weights.squaredNorm() - explained;
  return variance > kLeastFreedom * explained ? error / std::sqrt(variance) : kNaN;
}

}  // namespace

Residuals residuals(const MarginalModel& model, const SparseMatrix& fixed, const Indices& order) {
  const Index observations = model.mean().size();
  require(fixed.rows() == observations && fixed.cols() > 0,
          "fixed must have one row per observation");
  require(order.size() == observations && all_below(order, observations),
          "order must list every observation");
  Indices rank = Indices::Constant(observations, -1);
  rank(order) = first_indices(observations);
  require(all_below(rank, observations), "order must list every observation");
  SparseMatrix columns(observations, fixed.cols() + model.loadings().cols());
  columns.leftCols(fixed.cols()) = fixed;
  columns.rightCols(model.loadings().cols()) = model.loadings();
  const SparseRows design = columns;
  const Vector residual = model.residual();

  std::vector<Whitened> blocks;
  std::vector<std::pair<std::size_t, Index>> steps(observations);  // a block, and a row of it
  for (const ErrorBlock& errors : model.errors()) {
    const Whitened& block = blocks.emplace_back(whiten(model, errors, design, residual, rank));
    for (Index k = 0; k < block.observations.size(); ++k)
      steps[rank[block.observations[k]]] = {blocks.size() - 1, k};
  }

  SequentialFit fit = start_fit(blocks, fixed.cols(), design.cols());
  const Vector unknown = Vector::Constant(observations, kNaN);
  Residuals out{unknown, unknown, unknown, unknown};
  for (Index step = 0; step < observations; ++step) {
    const auto [number, k] = steps[step];
    if (step + 1 < observations) {
      // The next observation's row assumes that this one's error is known, if they share a block.
      const auto [next_number, next] = steps[step + 1];
      const Whitened& block = blocks[next_number];
      Vector weights = Vector::Unit(block.observations.size(), next);
      if (next_number == number) weights[k] = block.root(next, k) / block.root(next, next);
      out.two_step[order[step + 1]] =
          standardise(fit.predict(block.combination(weights)), weights.squaredNorm());
    }
    const SequentialFit::Row row = blocks[number].row(k);
    out.one_step[order[step]] = standardise(fit.predict(row), 1);
    fit.absorb(row);
  }

  // With L L' = R, the effects are L^-T times the whitened errors, and the residuals V L^-T.
  for (std::size_t number = 0; number < blocks.size(); ++number) {
    const Whitened& block = blocks[number];
    const ErrorBlock& errors = model.errors()[number];
    const Indices local = block.observations.array() - errors.first;
    Matrix inverse = Matrix::Identity(local.size(), local.size());
    block.root.triangularView<Eigen::Lower>().solveInPlace(inverse);
    const Matrix scaled = inverse * Matrix(errors.covariance(local, local));
    for (Index k = 0; k < local.size(); ++k) {
      out.effect[block.observations[k]] = standardise_fitted(fit, block, inverse.col(k));
      out.standardised[block.observations[k]] = standardise_fitted(fit, block, scaled.col(k));
    }
  }
  return out;
}

}  // namespace smallarea
