// Summaries of positive quantities whose draws are too many to keep.
//
// Means and sds are exact. Quantiles come from a histogram of each quantity's logarithm, whose
// bins widen away from a centre that the first draws set, and so cover the whole line.
#pragma once

#include <cstdint>
#include <tuple>
#include <vector>

#include "smallarea/summary/draws.hpp"

namespace smallarea {

class ChainSketch {
 public:
  ChainSketch(Index quantities, Index draws);

  // A complete sketch, for storing: its draws, its sums and bins by column, and their counts.
  using Counts = Eigen::Matrix<std::uint32_t, Eigen::Dynamic, 1>;
  using Stored = std::tuple<Index, Matrix, Counts>;
  explicit ChainSketch(const Stored& stored);
  [[nodiscard]] Stored stored() const;

  // After the last of the chain's `draws`, the buffers are released.
  void add(const double* values, const double* logs);

 private:
  friend class Sketches;

  void choose_bins();
  void bin(const double* logs);
  void count_pending();

  Index draws_;
  Index added_ = 0;
  Index pending_draws_ = 0;
  Vector origin_;  // sums are of differences from the first draw, which keeps their digits
  Vector sum_;
  Vector squares_;
  Vector centre_;
  Vector width_;
  Matrix first_logs_;
  std::vector<std::uint8_t> pending_;  // bins of recent draws: counting many at once saves traffic
  Counts counts_;
};

class Sketches {
 public:
  Sketches(Index chains, Index quantities, Index draws)
      : chains_(chains, ChainSketch(quantities, draws)) {}

  explicit Sketches(const std::vector<ChainSketch::Stored>& stored);
  [[nodiscard]] std::vector<ChainSketch::Stored> stored() const;

  ChainSketch& operator[](Index chain) { return chains_[chain]; }
  // Rows, as in `summarise`: the mean, the standard deviation, and each quantile.
  [[nodiscard]] Matrix summarise(const Vector& probabilities, Index threads) const;

 private:
  void quantiles(Index quantity, const Vector& probabilities, Matrix& below, double* out) const;

  std::vector<ChainSketch> chains_;
};

// The sketches of draws that are stored, of shape (chain, draw, quantity).
Sketches sketch(const DrawsView& view);

}  // namespace smallarea
