#include "smallarea/likelihoods/correlated_area.hpp"

#include <Eigen/Cholesky>
#include <utility>

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// A block can be of any length, so each thread keeps a buffer that only grows.
double* scratch_for(Index count) {
  thread_local Vector scratch;
  if (scratch.size() < count) scratch.resize(count);
  return scratch.data();
}

}  // namespace

CorrelatedAreaLikelihood::CorrelatedAreaLikelihood(Link link, Vector direct, const Vector& variance,
                                                   const std::vector<Matrix>& correlations)
    : AreaLikelihood(link, std::move(direct), variance, 0) {
  for (const Matrix& block : correlations) {
    correlation_.append(block);
    const Eigen::LLT<Matrix> cholesky(block);
    require(cholesky.info() == Eigen::Success, "correlations must be positive definite");
    inverse_correlation_.append(cholesky.solve(Matrix::Identity(block.rows(), block.rows())));
  }
  require(correlation_.rows() == variance.size(), "correlations must cover every estimate");
}

// With standardised errors e and correlation R, the log-likelihood is -e' R^-1 e / 2.
void CorrelatedAreaLikelihood::evaluate(Span tile, const double* predictor, double* terms,
                                        double* slope) const {
  double* score = scratch_for(tile.count);
  standardise(tile, predictor, terms, slope);
  inverse_correlation_.multiply(tile, terms, score);
  vector_for(tile.count, [=](Index i) {
    terms[i] *= -score[i] / 2;
    slope[i] *= score[i];
  });
}

void CorrelatedAreaLikelihood::accept_in_turn(Span tile, const double* proposal,
                                              const double* threshold, double* predictor) const {
  double* error = scratch_for(3 * tile.count);
  double* proposed_error = error + tile.count;
  double* score = proposed_error + tile.count;
  standardise(tile, predictor, error, score);
  standardise(tile, proposal, proposed_error, score);
  inverse_correlation_.multiply(tile, error, score);
  for (const auto& [first, inverse] : inverse_correlation_.blocks(tile)) {
    const Index offset = first - tile.first;
    for (Index j = 0; j < inverse.rows(); ++j) {
      const Index i = offset + j;
      const double change = proposed_error[i] - error[i];
      if (!(-change * (score[i] + change * inverse(j, j) / 2) > threshold[i])) continue;
      predictor[i] = proposal[i];
      const double* column = inverse.col(j).data();
      vector_for(inverse.rows(), [=](Index k) { score[offset + k] += change * column[k]; });
    }
  }
}

}  // namespace smallarea
