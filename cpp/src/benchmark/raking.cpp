#include "smallarea/benchmark/raking.hpp"

#include <algorithm>
#include <cmath>

namespace smallarea {
namespace {

constexpr int kMostRakings = 1000;
constexpr double kRakingTolerance = 1e-13;

}  // namespace

void add_up(const Partition& parents, const Table& children, Table out) {
  const Index outcomes = children.rows();
  out.setZero();
  for (Index child = 0; child < children.cols(); ++child) {
    double* sum = &out(0, parents.unit[child]);
    for (Index k = 0; k < outcomes; ++k) sum[k] += children(k, child);
  }
}

void rake(const Partition& parents, const Table& targets, const Vector& sizes, Table children) {
  const Index outcomes = children.rows();
  Matrix ratio(outcomes, parents.units);
  for (int round = 0; round < kMostRakings; ++round) {
    add_up(parents, children, {ratio.data(), outcomes, parents.units});
    for (Index k = 0; k < ratio.size(); ++k) ratio(k) = ratio(k) == 0 ? 1 : targets(k) / ratio(k);
    double miss = 0;
    for (Index child = 0; child < children.cols(); ++child) {
      double* value = &children(0, child);
      double sum = 0;
      for (Index k = 0; k < outcomes; ++k) sum += value[k] *= ratio(k, parents.unit[child]);
      if (sizes.size() == 0 || sum == 0) continue;
      const double factor = sizes[child] / sum;
      for (Index k = 0; k < outcomes; ++k) value[k] *= factor;
      miss = std::max(miss, std::abs(factor - 1));
    }
    if (!(miss > kRakingTolerance)) return;
  }
}

}  // namespace smallarea
