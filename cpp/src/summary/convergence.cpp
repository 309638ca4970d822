#include "smallarea/summary/convergence.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>
#include <vector>

#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr Index kBucketsPerDraw = 2;
constexpr Index kMostInBucket = 64;  // heavy tails and ties crowd the buckets

// The normal score of every rank, halves included for ties: entry 2 (rank - 1).
Vector normal_scores(Index count) {
  Vector scores = Vector::Zero(2 * count - 1);
  double z = 0;
  // Going outwards from the median, each score starts Newton's method for the next.
  for (Index k = count - 2; k >= 0; --k) {
    const double share = (static_cast<double>(k) / 2 + 0.625) / (static_cast<double>(count) + 0.25);
    double step = 1;
    while (std::abs(step) > 1e-8) {
      const double density = std::exp(-z * z / 2) * std::numbers::inv_sqrtpi / std::numbers::sqrt2;
      step = (std::erfc(-z / std::numbers::sqrt2) / 2 - share) / density;
      z -= step;
    }
    scores[k] = z;
    scores[2 * count - 2 - k] = -z;
  }
  return scores;
}

// Variances within and between half-chains, which are the columns.
class SplitChains {
 public:
  SplitChains(Index length, Index count) : values(length, count) {}

  Matrix values;

  // Centres each column; call it before the two below.
  void measure() {
    const Vector means = values.colwise().mean();
    values.rowwise() -= means.transpose();
    const auto length = static_cast<double>(values.rows());
    within_ = autocovariance(0) * length / (length - 1);
    const double between =
        (means.array() - means.mean()).square().sum() / static_cast<double>(means.size() - 1);
    pooled_ = within_ * (length - 1) / length + between;
  }

  [[nodiscard]] double r_hat() const { return pooled_ > 0 ? std::sqrt(pooled_ / within_) : 1; }

  // Geyer's initial monotone sequence. Lags are summed directly, since a few usually suffice.
  [[nodiscard]] double ess() const {
    const auto size = static_cast<double>(values.size());
    if (!(pooled_ > 0)) return size;
    double even = 1;
    double pair = even + autocorrelation(1);
    double smallest_pair = kInfinity;
    double sum = 0;
    for (Index lag = 2; lag < values.rows() - 2 && pair > 0; lag += 2) {
      smallest_pair = std::min(smallest_pair, pair);
      sum += smallest_pair;
      even = autocorrelation(lag);
      pair = even + autocorrelation(lag + 1);
    }
    const double last = pair >= 0 ? even : std::max(even, 0.0);
    return size / std::max(2 * sum - 1 + last, 1 / std::log10(size));
  }

 private:
  [[nodiscard]] double autocovariance(Index lag) const {
    double sum = 0;
    for (const auto& chain : values.colwise()) {
      sum += vector_sum(values.rows() - lag,
                        [=, x = chain.data()](Index i) { return x[i] * x[i + lag]; });
    }
    return sum / static_cast<double>(values.size());
  }

  [[nodiscard]] double autocorrelation(Index lag) const {
    return 1 - (within_ - autocovariance(lag)) / pooled_;
  }

  double within_ = 0;
  double pooled_ = 0;
};

class Diagnoser {
 public:
  Diagnoser(const DrawsView& view, const Vector& scores)
      : draws_(view.draws),
        scores_(scores),
        halves_(view.draws / 2, 2 * view.chains),
        work_(halves_.rows(), halves_.cols()),
        sorted_(halves_.size()) {}

  void operator()(std::span<double> draws, double* out) {
    // The middle draw of an odd chain belongs to neither half.
    for (Index half = 0; half < halves_.cols(); ++half) {
      const Index first = (half / 2) * draws_ + (half % 2) * (draws_ - halves_.rows());
      std::copy_n(draws.begin() + first, halves_.rows(), halves_.col(half).begin());
    }
    sort();
    load_scores();
    const double bulk_r_hat = work_.r_hat();
    out[1] = work_.ess();
    fold_about_median();
    load_scores();
    out[0] = std::max(bulk_r_hat, work_.r_hat());

    const Eigen::Map<const Eigen::ArrayXd> all(draws.data(), std::ssize(draws));
    const double variance = (all - all.mean()).square().sum() / static_cast<double>(all.size() - 1);
    out[3] = std::sqrt(variance / ess_of(halves_));
    const auto tail_ess = [&](double probability) {
      return ess_of((halves_.array() <= quantile(draws, probability, kept_)).cast<double>());
    };
    out[2] = std::min(tail_ess(0.05), tail_ess(0.95));
  }

 private:
  struct Ranked {
    double value;
    Index place;
  };

  template <class Values>
  double ess_of(const Values& values) {
    work_.values = values;
    work_.measure();
    return work_.ess();
  }

  // Deals the draws into buckets of one width, which leaves few to compare with each other.
  void sort() {
    const Index count = halves_.size();
    const Index buckets = kBucketsPerDraw * count;
    const double least = halves_.minCoeff();
    const double scale = static_cast<double>(buckets - 1) / (halves_.maxCoeff() - least);
    const bool can_deal = std::isnormal(scale);
    const auto bucket = [&](Index i) {
      return can_deal ? static_cast<Index>((halves_(i) - least) * scale) : 0;
    };
    starts_.assign(buckets + 1, 0);
    for (Index i = 0; i < count; ++i) ++starts_[bucket(i) + 1];
    const bool is_crowded = std::ranges::max(starts_) > kMostInBucket;
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    for (Index i = 0; i < count; ++i) sorted_[starts_[bucket(i)]++] = {halves_(i), i};
    if (is_crowded) {
      std::ranges::sort(sorted_, {}, &Ranked::value);
      return;
    }
    for (Index i = 1; i < count; ++i) {
      for (Index k = i; k > 0 && sorted_[k].value < sorted_[k - 1].value; --k)
        std::swap(sorted_[k], sorted_[k - 1]);
    }
  }

  void load_scores() {
    const Index count = std::ssize(sorted_);
    for (Index first = 0, last = 0; first < count; first = ++last) {
      while (last + 1 < count && sorted_[last + 1].value == sorted_[first].value) ++last;
      for (Index i = first; i <= last; ++i) work_.values(sorted_[i].place) = scores_[first + last];
    }
    work_.measure();
  }

  // Distances from the median are two sorted runs already, so a merge replaces a second sort.
  void fold_about_median() {
    const auto middle = sorted_.begin() + std::ssize(sorted_) / 2;
    const double median = ((middle - 1)->value + middle->value) / 2;
    for (Ranked& entry : sorted_) entry.value = std::abs(entry.value - median);
    std::reverse(sorted_.begin(), middle);
    std::ranges::inplace_merge(sorted_, middle, {}, &Ranked::value);
  }

  Index draws_;
  const Vector& scores_;
  Matrix halves_;
  SplitChains work_;
  std::vector<Ranked> sorted_;
  std::vector<Index> starts_;
  std::vector<double> kept_;
};

}  // namespace

Matrix convergence(const DrawsView& view, Index threads) {
  constexpr Index figures = 4;
  if (view.draws < 4 || view.chains < 1) return Matrix::Constant(figures, view.quantities, kNaN);
  const Vector scores = normal_scores(2 * view.chains * (view.draws / 2));
  return per_quantity(view, figures, threads, [&] { return Diagnoser(view, scores); });
}

}  // namespace smallarea
