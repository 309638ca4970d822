// Metropolis updates of one site's blocks, one or two at a time, that need no approximation.
//
// They serve where a total is far from normal: many blocks with a large sd, or a direct estimate
// so high that the posterior gives most of the excess to a single block.
#pragma once

#include "smallarea/math/random.hpp"

namespace smallarea {

class BlockWalk {
 public:
  // The blocks' values are exp(centre + sd * effect), and `direct` is normal about their sum.
  struct Site {
    Index count;
    const double* centre;
    double sd;
    double direct;
    double variance;
    bool is_high;  // `direct` is well above the prior; this must not depend on the effects

    [[nodiscard]] double log_likelihood(double total) const {
      return -(direct - total) * (direct - total) / (2 * variance);
    }
  };

  explicit BlockWalk(Index most_blocks);

  // One step of a chain that is reversible with respect to the site's posterior. Updates the
  // blocks' standard normal `effects`, and returns their total.
  double run(const Site& site, Random& random, double* effects);

 private:
  // Draws each block from its prior, with a threshold.
  void propose();
  // Offers a few blocks a value from the prior or one that meets the direct estimate, with equal
  // chances. This crosses between a mode that believes an outlier and one that does not.
  void leap();
  [[nodiscard]] double leap_weight(double effect, double value, double total) const;
  // Offers each block its proposal.
  void sweep();
  // Picks the pivot, with a chance proportional to its squared value.
  void pick();
  // The same, but the pivot makes up each difference, so that the total stays.
  void trade();
  // Offers to exchange the values of the pivot and of other blocks.
  void swap();
  // Offers a total drawn from the likelihood, the pivot making up the difference.
  void absorb();

  // Gives the pivot that value, if the log of its gain exceeds the threshold.
  bool move_pivot(double value, double other_squares, double threshold);
  [[nodiscard]] double other_squares() const;
  [[nodiscard]] double effect_of(Index block, double value) const;
  [[nodiscard]] Index in_turn(Index step) const { return forward_ ? step : site_.count - 1 - step; }

  Site site_{};
  Random* random_ = nullptr;
  double* effect_ = nullptr;
  bool forward_ = true;
  Index pivot_ = 0;
  double total_ = 0;
  double squares_ = 0;
  Vector value_;
  Vector new_effect_;
  Vector new_value_;
  Vector threshold_;
};

}  // namespace smallarea
