#include "smallarea/summary/draws.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <functional>
#include <vector>

#include "smallarea/math/parallel.hpp"

namespace smallarea {
namespace {

// Quantities copied out together: one cache line of each draw.
constexpr Index kCopied = 8;
constexpr Index kMostPerTask = 256;
constexpr Index kFetchedAhead = 16;  // draws lie too far apart for the processor to foresee
constexpr Index kSampled = 128;
constexpr double kWidestTail = 0.2;

// The value at a fractional `position` of the sorted values, which it reorders.
double order_statistic(std::span<double> values, double position) {
  const auto below = values.begin() + static_cast<Index>(position);
  std::nth_element(values.begin(), below, values.end());
  if (below + 1 == values.end()) return *below;
  return std::lerp(*below, *std::min_element(below + 1, values.end()),
                   position - std::floor(position));
}

// Copies to `kept` the values that come first in that order: most likely, over `share` of them.
template <class Order>
Index keep_tail(std::span<const double> values, double share, Order order, double* kept) {
  std::array<double, kSampled> probes{};
  for (Index k = 0; k < kSampled; ++k) probes[k] = values[k * (std::ssize(values) / kSampled)];
  const auto rank = static_cast<Index>(kSampled * share + 3 * std::sqrt(kSampled * share) + 1);
  std::ranges::nth_element(probes, probes.begin() + rank, order);
  Index count = 0;
  for (const double cut = probes[rank]; const double value : values) {
    kept[count] = value;
    count += static_cast<Index>(!order(cut, value));
  }
  return count;
}

}  // namespace

// Selecting among the tail alone spares most of the unpredictable branches.
double quantile(std::span<double> values, double probability, std::vector<double>& kept) {
  const Index size = std::ssize(values);
  const double among_all = probability * static_cast<double>(size - 1);
  const double share = std::min(probability, 1 - probability);
  if (size < 4 * kSampled || share > kWidestTail) return order_statistic(values, among_all);
  kept.resize(size);
  const bool is_lower = probability < 0.5;
  const Index count = is_lower ? keep_tail(values, share, std::less{}, kept.data())
                               : keep_tail(values, share, std::greater{}, kept.data());
  const double position = among_all - static_cast<double>(is_lower ? 0 : size - count);
  const bool suffices = is_lower ? position < static_cast<double>(count - 1) : position >= 0;
  return suffices ? order_statistic(std::span(kept).first(count), position)
                  : order_statistic(values, among_all);
}

Matrix per_quantity(const DrawsView& view, Index count, Index threads,
                    const std::function<Statistic()>& make) {
  require(view.chains > 0 && view.draws > 0, "there must be at least one draw");
  require(threads > 0, "threads must be positive");
  const Index length = view.chains * view.draws;
  const Index per_task =
      std::clamp<Index>((view.quantities + threads - 1) / threads, 1, kMostPerTask);
  Matrix out = Matrix::Constant(count, view.quantities, kNaN);
  parallel_for((view.quantities + per_task - 1) / per_task, threads, [&](Index task) {
    const Statistic statistic = make();
    const Index end = std::min((task + 1) * per_task, view.quantities);
    Matrix series(length, std::min(kCopied, per_task));
    for (Index first = task * per_task; first < end; first += kCopied) {
      const Index width = std::min(kCopied, end - first);
      for (Index row = 0; row < length; ++row) {
        const double* draw = view.data + row * view.quantities + first;
        if (row + kFetchedAhead < length)
          __builtin_prefetch(draw + kFetchedAhead * view.quantities + width - 1);
        for (Index k = 0; k < width; ++k) series(row, k) = draw[k];
      }
      for (Index k = 0; k < width; ++k) {
        if (!series.col(k).allFinite()) continue;
        statistic({series.col(k).data(), static_cast<std::size_t>(length)},
                  out.col(first + k).data());
      }
    }
  });
  return out;
}

Matrix summarise(const DrawsView& view, const Vector& probabilities, Index threads) {
  require((probabilities.array() >= 0 && probabilities.array() <= 1).all(),
          "probabilities must lie between 0 and 1");
  return per_quantity(view, 2 + probabilities.size(), threads, [&] {
    return [&, kept = std::vector<double>()](std::span<double> draws, double* out) mutable {
      const Eigen::Map<const Eigen::ArrayXd> values(draws.data(), std::ssize(draws));
      out[0] = values[0] + (values - values[0]).mean();
      out[1] = std::sqrt((values - out[0]).square().sum() / static_cast<double>(values.size() - 1));
      for (Index k = 0; k < probabilities.size(); ++k)
        out[2 + k] = quantile(draws, probabilities[k], kept);
    };
  });
}

}  // namespace smallarea
