// How the approximation by area serves groups of blocks, and a chain's position in such a model.
#pragma once

#include "smallarea/approx/area.hpp"
#include "smallarea/model/blocks.hpp"

namespace smallarea {

// Keeps the groups' design sparse when a group spans many levels of an effect, as a state does
// counties. Left alone, those levels would make the Gaussian model's precision dense.
//
// Independent effects keep their prior under a rotation. Within each group, a Householder
// reflection turns the one combination of them that the group sees into a single unknown.
class Gathering {
 public:
  Gathering() = default;
  // Gathers the columns of `means` that belong to one group alone, and rewrites it for them.
  Gathering(const LatentModel& model, SparseMatrix& means);

  [[nodiscard]] bool is_identity() const { return normals_.cols() == 0; }
  // Converts between the sampler's unknowns and the model's, in either direction.
  [[nodiscard]] Vector reflected(const Vector& x) const;

 private:
  SparseMatrix normals_;  // unit vectors that share no row
};

// Marks the columns of each effect of which some group would still see very many levels. They are
// left out of the linearisation, so that the gap carries them, at the price of more Hamiltonian
// steps.
std::vector<bool> crowded_columns(const LatentModel& model, const SparseMatrix& means);

// A likelihood of `origin + scale * predictor`.
class ShiftedLikelihood : public Likelihood {
 public:
  ShiftedLikelihood(std::shared_ptr<const Likelihood> inner, Vector origin, Vector scale);

  [[nodiscard]] Index observations() const override { return inner_->observations(); }
  [[nodiscard]] Vector start() const override;
  [[nodiscard]] Vector information(const Vector& predictor) const override;
  void evaluate(Span tile, const double* predictor, double* terms, double* slope) const override;
  [[nodiscard]] std::shared_ptr<const Likelihood> select(const Indices& chosen) const override;
  [[nodiscard]] const BlockDiagonal* error_correlation() const override {
    return inner_->error_correlation();
  }

 private:
  std::shared_ptr<const Likelihood> inner_;
  Vector origin_;
  Vector scale_;
};

// A group's total is linearised, so that the approximation by area can take the group as an area.
//
// With weights w that sum to one in a group, the log of its rate is
//   origin + sum w_b (a_b' x + s e_b) + gap,
// and the gap is small when w holds the blocks' expected shares. The group's predictor is the sum
// over |w|, which gives it an area effect of sd s. The Gaussian approximation ignores the gap, and
// each chain's `BlockEffects` restores it.
struct Linearisation {
  // The origin starts at zero.
  Linearisation(const LatentModel& model, std::shared_ptr<const BlockGroups> groups, Vector weight);

  std::shared_ptr<const BlockGroups> groups;
  Vector weight;
  Vector length;        // |w| of each group
  Vector lever;         // w / |w|^2: the least change of the effects that adds one to sum w_b e_b
  SparseMatrix design;  // the sampler's, with a row per group
  DesignMatrix varying_mean;
  Gathering gathering;  // only where the effects are not reported
  Vector origin;
};

class BlockLikelihood final : public ShiftedLikelihood, public GroupedLikelihood {
 public:
  explicit BlockLikelihood(Linearisation linearisation);

  [[nodiscard]] std::unique_ptr<Position> position(const AreaApproximation& approximation,
                                                   const Random& random,
                                                   const Control& control) const override;

 private:
  Linearisation linearisation_;
};

// These are standard normal deviates of a tile's blocks, with each group's plain and weighted sums
// of them.
struct Deviates {
  double* value;
  double* sum;
  double* mean;
};

// These follow from a tile's predictors and deviates, and have one value per group.
struct Placement {
  explicit Placement(Index groups)
      : lean(groups), gap(groups), effect_sum(groups), log_rate(groups), log_prior_ratio(groups) {}

  Vector lean;  // the multiple of the lever that is added to s times the deviates
  Vector gap;
  Vector effect_sum;  // before the shear
  Vector log_rate;
  Vector log_prior_ratio;  // the effects' prior after the shear, over that before
};

// The blocks of one tile of groups, given the shared unknowns and the hyperparameters.
//
// A group's effects are free deviates, moved along w until they agree with its predictor. Adding
// one amount to them all leaves the gap as it is, so the shear that takes a share k of the gap off
// every effect has a unit Jacobian. With k near one the predictor fixes the total, which precise
// data need; with k near zero the prior is untouched, which weak data need. In between,
// k = s^2 H / (n + s^2 H) is best for n blocks whose log total has the precision H.
class BlockTile {
 public:
  // `precision` is that of each predictor's pseudo-likelihood.
  BlockTile(const Linearisation& linearisation, const Vector& precision,
            const std::vector<Span>& tiles);

  void load(Span tile, double area_sd, const Vector& shared);
  void draw(Random& random, Deviates out) const;
  // This costs one exponential per block.
  void place(const double* predictor, Deviates deviates, Placement& out);

  // After `place`, this turns the likelihood's slope in the log rates into the slope, in the
  // predictors, of the likelihood times the prior ratio...
  void chain_slope(const Placement& placed, double* slope);
  // ...and then adds its gradient in x at fixed predictors.
  void add_gradient(Vector& shared_gradient);

  // Writes the log of each block's part of its group's rate.
  void log_values(const Placement& placed, Deviates deviates, double* out);
  // Writes those logs for one group with no effects. `group` counts from the start of the tile.
  void centres(Index group, double* out) const;
  // Inverts `place` for that group, from its `effects`, and returns its predictor.
  double adopt(Index group, const double* effects, double log_rate, Deviates out) const;

  [[nodiscard]] Span tile() const { return tile_; }
  [[nodiscard]] Span rows() const { return rows_; }
  // Returns the rows of that group, from the start of the tile.
  [[nodiscard]] Span rows(Index group) const {
    const Span span = segments_.rows(tile_.first + group);
    return {span.first - rows_.first, span.count};
  }
  [[nodiscard]] double area_sd() const { return area_sd_; }
  [[nodiscard]] const double* prior_mean() const { return prior_mean_.data(); }
  [[nodiscard]] Index most_groups() const { return common_.size(); }
  [[nodiscard]] Index most_rows() const { return base_.size(); }

 private:
  const Linearisation& line_;
  const Segments& segments_;
  Vector member_count_;
  Vector precision_;  // each log rate's
  Span tile_;
  Span rows_;
  double area_sd_ = 0;

  // These have a value per group.
  Vector common_;
  Vector varying_mean_;
  Vector prior_mean_;
  Vector shear_;  // k / s
  Vector total_;
  Vector lever_total_;
  Vector gap_slope_;
  Vector mean_slope_;
  // These have a value per block.
  Vector base_;
  Vector value_;
  Vector scratch_;
};

// A pilot says where to linearise a level's totals: at the fit that the linearisation itself gives.
struct Pilot : Point {
  LatentModel model;  // it has a row per group
};

Pilot fit_pilot(const Blocks& blocks, const Level& level, const Control& control);

// Does the same for a level that holds the coefficients and hyperparameters of `groups`.
Pilot fit_conditional_pilot(const Blocks& blocks, const Level& level, const Pilot& groups,
                            const Control& control);

// Metropolis steps of one group's blocks, one or two at a time.
//
// They serve where a total is far from normal: many blocks with a large sd, or a direct estimate
// so high that the posterior gives most of the excess to a single block.
class BlockSteps {
 public:
  // The blocks' values are exp(centre + sd * effect), and `direct` is normal about their sum.
  struct Group {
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

  explicit BlockSteps(Index most_blocks);

  struct Totals {
    double before;
    double after;
  };

  // Makes steps of a chain that is reversible with respect to the group's posterior. They update
  // the blocks' standard normal `effects`.
  Totals run(const Group& group, Index steps, Random& random, double* effects);

 private:
  void step();
  // Draws each block from its prior, with a threshold. They are made for many groups at once, since
  // one group is too short for vector code.
  void propose();
  // Offers a few blocks a value from the prior or one that meets the direct estimate, with equal
  // chances. This crosses between a mode that believes an outlier and one that does not.
  void leap();
  [[nodiscard]] double leap_weight(double effect, double value, double total) const;
  // Offers each block its proposal.
  void sweep();
  // Picks the pivot, with a chance proportional to its squared value.
  void pick();
  // Offers each block its proposal, while the pivot keeps the total as it is.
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
  [[nodiscard]] Index in_turn(Index k) const { return forward_ ? k : group_.count - 1 - k; }

  Group group_{};
  Random* random_ = nullptr;
  double* effect_ = nullptr;
  bool forward_ = true;
  Index pivot_ = 0;
  double total_ = 0;
  double squares_ = 0;
  Vector exponentials_;  // the next two point into it
  double* value_ = nullptr;
  const double* median_ = nullptr;

  // Each row is an offer: an effect, exp(sd * effect), and a threshold.
  Matrix offers_;
  Index offers_used_ = 0;
  double offers_sd_ = kNaN;
  const double* new_effect_ = nullptr;
  const double* new_factor_ = nullptr;
  const double* threshold_ = nullptr;
};

// Metropolis steps of effects with few levels that cut across the groups, given the block effects.
//
// The sd of such an effect is poorly known. When a draw makes it large, the groups' totals confine
// the effect to a curved ridge that no Gaussian approximation follows. These moves change its
// contrasts freely, and shift its mean to stay on the ridge: that multiplies every total alike.
class RidgeSteps {
 public:
  RidgeSteps(const LatentModel& model, const BlockGroups& groups, const Vector& sampling_variance);

  [[nodiscard]] bool is_needed() const { return !effects_.empty(); }
  // Updates `shared`, in the model's own unknowns, and the log values of the groups' rows.
  void run(const Vector& hyperparameters, Random& random, Vector& shared, Vector& log_value);

 private:
  struct Ridge {
    Span columns;
    Index hyperparameter;
  };
  using Values = Eigen::VectorBlock<Vector>;

  [[nodiscard]] Vector rates(const Vector& log_value) const;
  [[nodiscard]] double log_likelihood(const Vector& rate) const;
  void move_mean(Values values, double sd, Random& random, Vector& log_value);
  void move_contrasts(Span columns, double sd, double step, Random& random, Vector& shared,
                      Vector& log_value);

  const LatentModel& model_;
  const BlockGroups& groups_;
  std::vector<Ridge> effects_;
  Vector precision_;    // each direct rate's, taken alone
  Vector weight_;       // each rate's, in the sum that the contrasts' move preserves
  double information_;  // about the log of that sum
  Vector rate_;
};

// One chain's effects of the blocks inside each group, and their moves.
class BlockEffects final : public WithinGroupEffects {
 public:
  BlockEffects(const Linearisation& linearisation, const AreaApproximation& approximation,
               Random& random);

  void load(Span tile, double area_sd, const Vector& shared) override;
  void evaluate(const double* predictor, double* terms, double* slope) override;
  void add_gradient(Vector& shared_gradient) override;

  // Updates the loaded tile's predictors and effects together, given x and h. Every group gets that
  // many independent `proposals`, and Metropolis steps if it is hard or they are made `everywhere`.
  void redraw(Index proposals, bool everywhere, Random& random, double* predictor);
  void stop_adapting() { adapting_ = false; }
  [[nodiscard]] Index hard_groups() const;

  // Each group has one Metropolis step at first.
  void multiply_steps(const Vector& factors);

  [[nodiscard]] const Gathering& gathering() const { return gathering_; }
  [[nodiscard]] const Vector& sampling_variance() const { return sampling_variance_; }
  // Sets the loaded tile's state, and writes its predictors, from the log values of all rows.
  void adopt(const Vector& log_value, double* predictor);

  // The log of each group's rate, and of each row's part of it, are those of the last `redraw`.
  [[nodiscard]] const BlockGroups& groups() const { return groups_; }
  [[nodiscard]] const Vector& log_rate() const { return log_rate_; }
  [[nodiscard]] const Vector& log_value() const { return log_value_; }

 private:
  [[nodiscard]] Deviates held_deviates();
  [[nodiscard]] bool accepts_under(Index group, double rate) const;
  // Offers every group of the tile a new predictor and new deviates.
  void propose(Random& random, double* predictor);
  void make_steps(bool everywhere, Random& random, double* predictor);

  const BlockGroups& groups_;
  const Gathering& gathering_;
  const Vector& precision_;
  BlockTile tile_;
  SiteMixture mixture_;
  BlockSteps steps_;
  Vector sampling_variance_;  // the sampling variance, where that is known
  Vector high_below_;         // the prior mean below which the direct estimate counts as high
  Indices step_counts_;
  bool adapting_ = true;

  // These cover all the groups, or all their rows.
  Vector deviate_;
  Vector deviate_sum_;
  Vector deviate_mean_;
  Vector log_rate_;
  Vector log_value_;
  Vector offers_;
  Vector acceptances_;

  // These cover one tile.
  Placement held_;
  Placement offered_;
  Vector held_weight_;  // logs of the prior over the mixture
  Vector offered_weight_;
  Vector offered_predictor_;
  Vector offered_deviate_;
  Vector offered_sum_;
  Vector offered_mean_;
  Vector threshold_;
  Vector scratch_;
  Vector centre_;
};

// Its own moves update each group's predictor together with the effects of its blocks.
class BlockPosition final : public AreaPosition {
 public:
  BlockPosition(const Linearisation& linearisation, const AreaApproximation& approximation,
                const Random& random, const Control& control);

  void make_own_moves(Sweep sweep) override;
  void stop_adapting() override { blocks_.stop_adapting(); }
  [[nodiscard]] Index hard_observations() const override { return blocks_.hard_groups(); }

  void hold(const Vector& shared, const Vector& h) override;
  void resume() override;
  bool multiply_steps(const Vector& factors) override {
    blocks_.multiply_steps(factors);
    return true;
  }

  [[nodiscard]] const BlockEffects& blocks() const { return blocks_; }

 private:
  void redraw(Index proposals, bool everywhere);
  void follow_ridges();

  BlockEffects blocks_;
  RidgeSteps ridges_;
};

}  // namespace smallarea
