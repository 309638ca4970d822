#include "smallarea/summary/screening.hpp"

#include <algorithm>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr Index kBatches = 20;

}  // namespace

ChainMonitor::ChainMonitor(Index quantities, Index draws)
    : batch_length_(std::max<Index>(draws / kBatches, 1)),
      batch_sum_(Vector::Zero(quantities)),
      sum_(batch_sum_),
      squares_(batch_sum_),
      batch_squares_(batch_sum_),
      largest_(Vector::Constant(quantities, -kInfinity)) {}

void ChainMonitor::add(const double* draw) {
  if (count_ == 0) origin_ = Eigen::Map<const Vector>(draw, sum_.size());
  vector_for(sum_.size(), [=, origin = origin_.data(), sum = batch_sum_.data(),
                           squares = squares_.data(), largest = largest_.data()](Index i) {
    const double difference = draw[i] - origin[i];
    sum[i] += difference;
    squares[i] += difference * difference;
    largest[i] = lane::at_least(largest[i], draw[i]);
  });
  if (++count_ % batch_length_ != 0) return;
  sum_ += batch_sum_;
  batch_squares_ += batch_sum_.cwiseAbs2();
  batch_sum_.setZero();
}

Screening ChainMonitor::screen(const std::vector<ChainMonitor>& chains) {
  const ChainMonitor& first = chains.front();
  const auto draws = static_cast<double>(first.count_);
  const auto length = static_cast<double>(first.batch_length_);
  const auto batched = static_cast<double>(first.count_ - first.count_ % first.batch_length_);
  const auto chain_count = static_cast<double>(chains.size());
  Screening out{Vector::Zero(first.sum_.size()), first.largest_, {}};
  for (const ChainMonitor& chain : chains) {
    out.mean += (chain.origin_ + (chain.sum_ + chain.batch_sum_) / draws) / chain_count;
    out.largest = out.largest.cwiseMax(chain.largest_);
  }
  // Mean squares about the common mean: of single draws, and of the batches' means.
  Eigen::ArrayXd of_draws = Eigen::ArrayXd::Zero(out.mean.size());
  Eigen::ArrayXd of_batches = of_draws;
  for (const ChainMonitor& chain : chains) {
    const Eigen::ArrayXd offset = out.mean - chain.origin_;
    const auto sum = chain.sum_.array();
    of_draws += (chain.squares_.array() - 2 * offset * (sum + chain.batch_sum_.array())) / draws +
                offset.square();
    of_batches +=
        (chain.batch_squares_.array() / length - 2 * offset * sum) / batched + offset.square();
  }
  out.ess = chain_count * batched / length * of_draws / of_batches;
  return out;
}

Screening screen(const DrawsView& view) {
  std::vector monitors(view.chains, ChainMonitor(view.quantities, view.draws));
  for (Index row = 0; row < view.chains * view.draws; ++row) {
    monitors[row / view.draws].add(view.data + row * view.quantities);
  }
  return ChainMonitor::screen(monitors);
}

}  // namespace smallarea
