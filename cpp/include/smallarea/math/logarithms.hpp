// Logarithms of products and of the gamma function.
#pragma once

#include "smallarea/math/types.hpp"

namespace smallarea {

// The values must lie between 1e-75 and 1e75.
double sum_of_logs(const double* values, Index count);

// log Gamma(x), less Stirling's formula. Differences of it lose no digits when x is huge.
double stirling_remainder(double x);

}  // namespace smallarea
