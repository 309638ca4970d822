// Seeded random streams: xoshiro256++ (Blackman and Vigna) on parallel lanes, and Box-Muller.
#pragma once

#include <array>
#include <cstdint>

#include "smallarea/math/types.hpp"

namespace smallarea {

class Random {
 public:
  // Streams of one seed are independent. The uniforms are the same on every instruction set.
  Random(std::uint64_t seed, std::uint64_t stream);

  void fill_uniform(double* out, Index count);  // on the open interval (0, 1)
  void fill_log_uniform(double* out, Index count);
  void fill_normal(double* out, Index count);
  void fill_normal(Vector& out) { fill_normal(out.data(), out.size()); }

  // Replaces standard normal `values` by others that have that correlation with them.
  void refresh_normal(double* values, Index count, double correlation);

  double uniform() { return next(uniforms_, &Random::fill_batches); }
  double log_uniform() { return next(logs_, &Random::fill_log_batches); }
  double normal() { return next(normals_, &Random::fill_normal_batches); }
  // A standard normal, given that it lies below `limit`.
  double normal_below(double limit);
  // A gamma variable with unit scale, whose shape is at least one.
  double gamma(double shape);
  // Metropolis acceptance; a NaN ratio is refused.
  bool accepts(double log_ratio) { return log_uniform() < log_ratio; }

 private:
  static constexpr Index kLanes = 32;
  // Single numbers come from a batch, which is made by vector code.
  struct Batch {
    std::array<double, kLanes> values{};
    Index left = 0;
  };

  double next(Batch& batch, void (Random::*fill)(double*, Index)) {
    if (batch.left == 0) {
      (this->*fill)(batch.values.data(), 1);
      batch.left = kLanes;
    }
    return batch.values[--batch.left];
  }

  void fill_batches(double* out, Index batches);
  void fill_log_batches(double* out, Index batches);
  void fill_normal_batches(double* out, Index batches);

  alignas(64) std::array<std::uint64_t, 4 * kLanes> state_{};
  Batch uniforms_;
  Batch logs_;
  Batch normals_;
};

}  // namespace smallarea
