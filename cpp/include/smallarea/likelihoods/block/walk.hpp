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

  struct Totals {
    double before;
    double after;
  };

  // Steps of a chain that is reversible with respect to the site's posterior. They update the
  // blocks' standard normal `effects`.
  Totals run(const Site& site, Index steps, Random& random, double* effects);

 private:
  void step();
  // Draws each block from its prior, with a threshold. They are made for many sites at once, since
  // one site is too short for vector code.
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
  [[nodiscard]] double total() const;
  [[nodiscard]] double new_value(Index block) const { return median_[block] * new_factor_[block]; }
  [[nodiscard]] double other_squares() const;
  [[nodiscard]] double effect_of(Index block, double value) const;
  [[nodiscard]] Index in_turn(Index k) const { return forward_ ? k : site_.count - 1 - k; }

  Site site_{};
  Random* random_ = nullptr;
  double* effect_ = nullptr;
  bool forward_ = true;
  Index pivot_ = 0;
  double total_ = 0;
  double squares_ = 0;
  Vector exponentials_;  // the next two point into it
  double* value_ = nullptr;
  const double* median_ = nullptr;

  // A row per offer: an effect, exp(sd * effect), and a threshold.
  Matrix offers_;
  Index offers_used_ = 0;
  double offers_sd_ = kNaN;
  const double* new_effect_ = nullptr;
  const double* new_factor_ = nullptr;
  const double* threshold_ = nullptr;
};

}  // namespace smallarea
