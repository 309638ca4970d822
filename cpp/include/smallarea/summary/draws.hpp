// Stored draws, and work on each quantity's draws in turn.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "smallarea/math/types.hpp"

namespace smallarea {

// A row-major array of shape (chain, draw, quantity).
struct DrawsView {
  const double* data;
  Index chains;
  Index draws;
  Index quantities;
};

// Writes one quantity's statistics, from its draws chain after chain. It may reorder them.
using Statistic = std::function<void(std::span<double> draws, double* out)>;

// Returns `count` statistics per quantity, one quantity per column; NaN where a draw is not finite.
// `make` is called once per task, so a statistic can own its working memory.
Matrix per_quantity(const DrawsView& view, Index count, Index threads,
                    const std::function<Statistic()>& make);

// The linearly interpolated quantile, as in NumPy's default. It may reorder `values`, and works in
// `kept`.
double quantile(std::span<double> values, double probability, std::vector<double>& kept);

// Rows: the mean, the standard deviation, and each quantile.
Matrix summarise(const DrawsView& view, const Vector& probabilities, Index threads);

}  // namespace smallarea
