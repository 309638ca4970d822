#include "smallarea/sampler/forgetting.hpp"

#include <cmath>

namespace smallarea {
namespace {

constexpr Index kMostSweeps = 24;

}  // namespace

Vector autocorrelations(const Matrix& trace, Index lag) {
  const Index pairs = trace.cols() - lag;
  const Vector products =
      trace.leftCols(pairs).cwiseProduct(trace.rightCols(pairs)).rowwise().mean();
  return products.cwiseQuotient(trace.cwiseAbs2().rowwise().mean());
}

Forgetting sweeps_to_forget(const Matrix& trace) {
  // What chance alone gives the mean of the autocorrelations, and the largest of them.
  const auto units = static_cast<double>(trace.rows());
  const auto length = static_cast<double>(trace.cols());
  const double mean_noise = 1 / std::sqrt(length * units);
  const double largest_noise = std::sqrt(2 * std::log(2 * units) / length);
  for (Index sweeps = 1;; ++sweeps) {
    const Vector memory = autocorrelations(trace, sweeps);
    const double mean = std::abs(memory.mean());
    const bool forgotten = mean < kMeanMemory + mean_noise &&
                           memory.cwiseAbs().maxCoeff() < kLargestMemory + largest_noise;
    if (forgotten || sweeps == kMostSweeps) return {sweeps, mean};
  }
}

}  // namespace smallarea
