#include "smallarea/summary/sketch.hpp"

#include <algorithm>
#include <cmath>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/parallel.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr Index kBins = 64;
constexpr Index kFirstDraws = 24;
constexpr Index kMostPending = 32;
// In standard deviations: bins are then 0.08 wide at the centre, and 0.25 at two from it.
constexpr double kBatchWidth = 2.5;
constexpr int kBisections = 30;

// The position runs from 0 to kBins, as the offset from the centre runs over the whole line.
double position(double offset, double width) {
  return (1 + offset / (width + std::abs(offset))) * (kBins / 2.0);
}

}  // namespace

ChainSketch::ChainSketch(Index quantities, Index draws)
    : draws_(draws), sum_(Vector::Zero(quantities)), squares_(sum_) {}

ChainSketch::ChainSketch(const Stored& stored)
    : draws_(std::get<Index>(stored)), added_(draws_), counts_(std::get<Counts>(stored)) {
  const auto& columns = std::get<Matrix>(stored);
  require(columns.cols() == 5 && counts_.size() == columns.rows() * kBins,
          "a stored sketch must be whole");
  Index next = 0;
  for (Vector* part : {&origin_, &sum_, &squares_, &centre_, &width_}) *part = columns.col(next++);
}

ChainSketch::Stored ChainSketch::stored() const {
  require(added_ == draws_, "the sketch must be complete");
  Matrix columns(sum_.size(), 5);
  columns << origin_, sum_, squares_, centre_, width_;
  return {draws_, columns, counts_};
}

Sketches::Sketches(const std::vector<ChainSketch::Stored>& stored)
    : chains_(stored.begin(), stored.end()) {
  const auto is_like_first = [&](const ChainSketch& chain) {
    return chain.sum_.size() == chains_.front().sum_.size();
  };
  require(!chains_.empty() && std::ranges::all_of(chains_, is_like_first), "chains must match");
}

std::vector<ChainSketch::Stored> Sketches::stored() const {
  std::vector<ChainSketch::Stored> all(chains_.size());
  std::ranges::transform(chains_, all.begin(), &ChainSketch::stored);
  return all;
}

void ChainSketch::add(const double* values, const double* logs) {
  const Index count = sum_.size();
  if (added_ == 0) {
    origin_ = Eigen::Map<const Vector>(values, count);
    first_logs_.resize(count, std::min(kFirstDraws, draws_));
  }
  vector_for(count,
             [=, origin = origin_.data(), sum = sum_.data(), squares = squares_.data()](Index i) {
               sum[i] += values[i] - origin[i];
               squares[i] += lane::square(values[i] - origin[i]);
             });
  if (added_ < first_logs_.cols()) {
    std::copy_n(logs, count, first_logs_.col(added_).data());
    if (added_ + 1 == first_logs_.cols()) choose_bins();
  } else {
    bin(logs);
  }
  if (++added_ < draws_) return;
  count_pending();
  pending_ = std::vector<std::uint8_t>();
}

void ChainSketch::choose_bins() {
  centre_ = first_logs_.rowwise().mean();
  width_ = Vector::Zero(centre_.size());
  for (const auto& logs : first_logs_.colwise()) width_ += (logs - centre_).cwiseAbs2();
  width_ = (kBatchWidth * (width_ / first_logs_.cols()).cwiseSqrt()).cwiseMax(1e-13);
  counts_.setZero(centre_.size() * kBins);
  pending_.resize(centre_.size() * kMostPending);
  for (const auto& logs : first_logs_.colwise()) bin(logs.data());
  first_logs_.resize(0, 0);
}

void ChainSketch::bin(const double* logs) {
  vector_for(sum_.size(), [=, centre = centre_.data(), width = width_.data(),
                           out = pending_.data() + pending_draws_ * sum_.size()](Index i) {
    const double place = position(logs[i] - centre[i], width[i]);
    const double inside = place > 0 ? lane::at_most(place, kBins - 1) : 0;  // NaN goes first
    out[i] = static_cast<std::uint8_t>(static_cast<std::int32_t>(inside));
  });
  if (++pending_draws_ == kMostPending) count_pending();
}

void ChainSketch::count_pending() {
  constexpr Index together = 64;  // a cache line of each draw's bins
  const Index count = sum_.size();
  for (Index first = 0; first < count; first += together) {
    for (Index draw = 0; draw < pending_draws_; ++draw) {
      const std::uint8_t* bins = pending_.data() + draw * count;
      std::uint32_t* counts = counts_.data();
      for (Index i = first; i < std::min(first + together, count); ++i)
        ++counts[i * kBins + bins[i]];
    }
  }
  pending_draws_ = 0;
}

void Sketches::quantiles(Index quantity, const Vector& probabilities, Matrix& below,
                         double* out) const {
  double lowest = kInfinity;
  double highest = -kInfinity;
  for (Index c = 0; c < below.cols(); ++c) {
    const ChainSketch& chain = chains_[c];
    for (Index k = 0; k < kBins; ++k) {
      below(k + 1, c) = below(k, c) + chain.counts_[quantity * kBins + k];
    }
    lowest = std::min(lowest, chain.centre_[quantity] - kBins * chain.width_[quantity]);
    highest = std::max(highest, chain.centre_[quantity] + kBins * chain.width_[quantity]);
  }
  const auto draws_below = [&](double log_value) {
    double sum = 0;
    for (Index c = 0; c < below.cols(); ++c) {
      const ChainSketch& chain = chains_[c];
      const double place = position(log_value - chain.centre_[quantity], chain.width_[quantity]);
      const Index k = place > 0 ? std::min(static_cast<Index>(place), kBins - 1) : 0;
      sum += below(k, c) + (place - static_cast<double>(k)) * (below(k + 1, c) - below(k, c));
    }
    return sum;
  };
  for (const double probability : probabilities) {
    const double wanted = probability * below.row(kBins).sum();
    double low = lowest;
    double high = highest;
    for (int step = 0; step < kBisections; ++step) {
      const double middle = (low + high) / 2;
      (draws_below(middle) < wanted ? low : high) = middle;
    }
    *out++ = std::exp((low + high) / 2);
  }
}

Matrix Sketches::summarise(const Vector& probabilities, Index threads) const {
  const ChainSketch& first = chains_.front();
  const auto draws = static_cast<double>(first.draws_);
  const auto chains = static_cast<double>(chains_.size());
  Eigen::ArrayXd mean = Eigen::ArrayXd::Zero(first.sum_.size());
  Eigen::ArrayXd squares = mean;
  for (const ChainSketch& chain : chains_) {
    require(chain.added_ == chain.draws_, "the sketch must be complete");
    mean += (chain.origin_ + chain.sum_ / draws).array() / chains;
  }
  for (const ChainSketch& chain : chains_) {
    const Eigen::ArrayXd offset = mean - chain.origin_.array();
    squares += chain.squares_.array() - 2 * offset * chain.sum_.array() + draws * offset.square();
  }
  Matrix out(2 + probabilities.size(), mean.size());
  out.row(0) = mean;
  out.row(1) = (squares.max(0.0) / (chains * draws - 1)).sqrt();
  const std::vector<Span> tiles = tiles_of(mean.size());
  parallel_for(std::ssize(tiles), threads, [&](Index tile) {
    Matrix below = Matrix::Zero(kBins + 1, std::ssize(chains_));
    for (Index i = tiles[tile].first; i < tiles[tile].end(); ++i) {
      quantiles(i, probabilities, below, out.col(i).data() + 2);
    }
  });
  return out;
}

Sketches sketch(const DrawsView& view) {
  require(view.chains > 0 && view.draws > 1, "draws must hold at least two draws");
  Sketches sketches(view.chains, view.quantities, view.draws);
  for (Index row = 0; row < view.chains * view.draws; ++row) {
    const Eigen::Map<const Vector> values(view.data + row * view.quantities, view.quantities);
    const Vector logs = values.array().log();
    sketches[row / view.draws].add(values.data(), logs.data());
  }
  return sketches;
}

}  // namespace smallarea
