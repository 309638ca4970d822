#include "smallarea/summary/draws.hpp"

#include <algorithm>
#include <cmath>

#include "smallarea/math/parallel.hpp"

namespace smallarea {
namespace {

// Quantities copied out together: one cache line of each draw.
constexpr Index kCopied = 8;
constexpr Index kMostPerTask = 256;

}  // namespace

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

double quantile(std::span<double> values, double probability) {
  const double position = probability * static_cast<double>(values.size() - 1);
  const auto below = values.begin() + static_cast<Index>(position);
  std::nth_element(values.begin(), below, values.end());
  if (below + 1 == values.end()) return *below;
  return std::lerp(*below, *std::min_element(below + 1, values.end()),
                   position - std::floor(position));
}

Matrix summarise(const DrawsView& view, const Vector& probabilities, Index threads) {
  require((probabilities.array() >= 0 && probabilities.array() <= 1).all(),
          "probabilities must lie between 0 and 1");
  return per_quantity(view, 2 + probabilities.size(), threads, [&] {
    return [&](std::span<double> draws, double* out) {
      const Eigen::Map<const Eigen::ArrayXd> values(draws.data(), std::ssize(draws));
      out[0] = values[0] + (values - values[0]).mean();
      out[1] = std::sqrt((values - out[0]).square().sum() / static_cast<double>(values.size() - 1));
      for (Index k = 0; k < probabilities.size(); ++k)
        out[2 + k] = quantile(draws, probabilities[k]);
    };
  });
}

}  // namespace smallarea
