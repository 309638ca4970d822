// How many sweeps a chain needs before it has forgotten where it was.
#pragma once

#include "smallarea/math/types.hpp"

namespace smallarea {

// What may be left of the mean of the quantities' autocorrelations, and of the largest.
inline constexpr double kMeanMemory = 0.03;
inline constexpr double kLargestMemory = 0.1;

// A `trace` has a row per quantity, with a mean of zero, and a column per sweep.
Vector autocorrelations(const Matrix& trace, Index lag);

struct Forgetting {
  Index sweeps = 1;
  double memory = 0;  // the mean autocorrelation after that many
};

Forgetting sweeps_to_forget(const Matrix& trace);

}  // namespace smallarea
