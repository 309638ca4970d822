// The root of a non-decreasing function, by Newton's method inside a bracket.
#pragma once

#include <cmath>

#include "smallarea/math/types.hpp"

namespace smallarea {

// A function's value at one point. It counts as zero within `tolerance`.
struct Residual {
  double value;
  double slope;
  double tolerance;
};

// On a piecewise linear function the last step lands on the root, so the answer is exact.
// `first_step` is how far to go where the function is flat; it doubles each time. The last call of
// `function` is at the point returned, which is not a root if there is none.
template <class Function>
double solve_increasing(Function function, double start, double first_step) {
  constexpr int most_steps = 300;
  double low = -kInfinity;
  double high = kInfinity;
  double x = start;
  double flat_step = first_step;
  for (int step = 0;; ++step) {
    const Residual residual = function(x);
    if (std::abs(residual.value) <= residual.tolerance || step == most_steps) return x;
    (residual.value < 0 ? low : high) = x;  // an overflow to NaN counts as too high
    double next = x - residual.value / residual.slope;
    if (next == x) return x;
    const bool is_bracketed = std::isfinite(low) && std::isfinite(high);
    // Newton's steps can creep inside a bracket, so late ones alternate with bisection.
    if (!(low < next && next < high) || (is_bracketed && step > 8 && step % 2 == 0)) {
      next = is_bracketed ? low + (high - low) / 2 : x - std::copysign(flat_step, residual.value);
      flat_step *= 2;
      if (is_bracketed && (next == low || next == high)) return x;
    }
    x = next;
  }
}

}  // namespace smallarea
