#include "smallarea/math/logarithms.hpp"

#include <cmath>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {

// Multiplying four values before each logarithm is much cheaper.
double sum_of_logs(const double* values, Index count) {
  const Index quarter = count / 4;
  double sum = vector_sum(quarter, [=](Index i) {
    return lane::log((values[i] * values[quarter + i]) *
                     (values[2 * quarter + i] * values[3 * quarter + i]));
  });
  for (Index i = 4 * quarter; i < count; ++i) sum += std::log(values[i]);
  return sum;
}

double stirling_remainder(double x) {
  double sum = 0;
  while (x < 15) {
    sum += (x + 0.5) * std::log1p(1 / x) - 1;
    x += 1;
  }
  const double s = 1 / (x * x);
  return sum + (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s / 1680))) / x;
}

}  // namespace smallarea
