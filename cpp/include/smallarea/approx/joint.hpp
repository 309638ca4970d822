// The approximation for rows that share their effects, and a chain's position under it.
#pragma once

#include <Eigen/Cholesky>

#include "smallarea/approx/approximation.hpp"
#include "smallarea/approx/bundles.hpp"
#include "smallarea/math/sparse_factor.hpp"
#include "smallarea/model/joint_model.hpp"

namespace smallarea {

// The log-likelihood near `origin`, at one value of its parameters.
struct Expansion {
  Vector origin;
  Scaling scaling;
  double height;
  Vector gradient;
  Information information;
};

class JointFactor;

// A joint model with its log-likelihood replaced by a quadratic, and that model's posterior of x.
//
// The precision Q(h) + c (G + U U') is factored in three steps. The "diagonal block" holds effects
// that do not touch each other, and is eliminated first. The rest is the "sparse block", which has
// a sparse Cholesky factor. The few columns of U then enter through Andrews's square root of a
// low-rank update. With unordered categories, the diagonal block may consist of `Bundles`.
class JointGaussian {
 public:
  JointGaussian(const JointModel& model, Expansion expansion);

  [[nodiscard]] const JointModel& model() const { return model_; }
  [[nodiscard]] const Expansion& expansion() const { return expansion_; }
  [[nodiscard]] Index unknowns() const { return expansion_.origin.size(); }

  // Under a curved link, the mean of an effect's rows moves with its variance, as a log-normal's
  // does. The diagonal block's origin now follows that, to first order about the h of `fitted`.
  void follow_effect_variances(const JointFactor& fitted);

 private:
  friend class JointFactor;

  struct Split {
    Indices diagonal;
    Indices sparse_block;
    Indices place;  // in the sparse block, or -1 less its place in the diagonal one
    Index width;    // of its bundles, or one if it has none
  };

  [[nodiscard]] Split choose_blocks() const;
  [[nodiscard]] std::vector<bool> mark_sparse_block(Index width) const;
  [[nodiscard]] std::optional<Bundles> find_bundles() const;
  // Returns the diagonal block of an information matrix.
  [[nodiscard]] Vector diagonal_of(const SparseMatrix& information) const;
  [[nodiscard]] DesignMatrix coupling() const;
  void plan_sparse_block();

  const JointModel& model_;
  Expansion expansion_;
  Vector prior_mean_;
  std::vector<DesignMatrix::Entry> prior_entries_;
  Split split_;
  std::optional<Bundles> bundles_;
  Vector diagonal_information_;
  // If the origin follows it, this is the slope of the log of that. In a bundle, a direction also
  // changes the information along the others, and each of those has a column.
  Matrix diagonal_skewness_;
  Vector fitted_diagonal_sd_;
  DesignMatrix coupling_;  // G, between the diagonal block and the sparse one, without bundles
  std::vector<Span> tiles_;

  Elimination elimination_;
  Vector sparse_block_information_;  // in the order of the pattern's values
  std::vector<Index> prior_slots_;   // among those values, or a `place` in the diagonal block
  std::vector<Index> gram_slots_;
};

// For one h, this writes x as mean + M z, with z standard normal.
class JointFactor {
 public:
  // A chain passes its own scales of a horseshoe, which must outlive the factor.
  explicit JointFactor(const JointGaussian& gaussian, const HorseshoeScales* shrinkage = nullptr);

  // Returns log p~(h), the Gaussian model's marginal. After -inf, the factor must not be used.
  double update(const Vector& h);

  [[nodiscard]] const Vector& hyperparameters() const { return h_; }
  [[nodiscard]] double log_marginal() const { return log_marginal_; }
  // Returns log p(h) + log det(Q) / 2 + log det(M).
  [[nodiscard]] double log_volume() const { return log_volume_; }

  void unwhiten(const Vector& z, Vector& x) const;
  // Adds to z what changes x that much. The change must lie in the diagonal block, and miss U.
  void add_diagonal_changes(const Vector& change, Vector& z) const;
  [[nodiscard]] Vector mean() const;
  [[nodiscard]] CoefficientPosterior coefficient_posterior(const Vector& deviates) const;
  // Returns how far the mean lies from the origin, in standard deviations.
  [[nodiscard]] double distance_from_origin() const { return whitened_mean_.norm(); }
  // Turns a gradient in x into one in z.
  void pull_back(const Vector& gradient, Vector& out) const;
  // Adds the gradient of the prior's exponent at x, and returns that exponent.
  double add_prior(const Vector& x, Vector& gradient) const;

 private:
  friend class JointGaussian;

  // Returns the change in the quadratic's height.
  double place_origin();
  // Returns the exponent of the prior and the quadratic, without the quadratic's height.
  double exponent_at(const Vector& x);
  bool factorise();
  void find_gram();
  void add_low_rank();
  // Writes L^-1 values, where L is the factor of the two blocks.
  void solve(const double* values, double* out) const;

  const JointGaussian& gaussian_;
  const HorseshoeScales* shrinkage_;
  Vector h_;
  Vector origin_;
  double scale_ = 1;  // c
  double log_volume_ = -kInfinity;
  double log_marginal_ = -kInfinity;
  std::vector<double> prior_values_;

  Vector diagonal_sd_;  // given the sparse block
  SparseMatrix precision_;
  FillingCholesky cholesky_;
  Matrix low_rank_;  // V = sqrt(c) L^-1 U
  Matrix mixing_;    // K, such that M = L^-T (I - V K V')
  Vector whitened_mean_;

  Vector gram_;
  Vector gram_weights_;  // those for which it was found
  Vector linear_;
  mutable Vector whole_;
  mutable Vector pull_;
  mutable Vector diagonal_values_;
  mutable Vector sparse_values_;
  Vector tile_;
};

// A fit in progress. It refers to the model that it is given.
struct JointFit {
  // Replaces the quadratic, and finds the mode of h under it, unless h is `held`.
  void adopt(const JointModel& model, Expansion expansion, const Control& control,
             const Vector* held = nullptr);

  std::unique_ptr<JointGaussian> gaussian;
  std::unique_ptr<JointFactor> factor;  // at the mode
  HyperMode mode;
  Vector mean;  // the mean of x there
};

class JointApproximation : public Approximation {
 public:
  // `start` is a rough value of x.
  JointApproximation(JointModel model, const Vector& start, const Control& control);

  [[nodiscard]] std::unique_ptr<Position> position(const Random& random,
                                                   const Control& control) const override;
  [[nodiscard]] LogDensity marginal(const Control& control) const override;

  [[nodiscard]] const JointGaussian& gaussian() const { return *gaussian_; }

 protected:
  // A subclass makes its own fit of `model_`, and passes it to `finish`.
  explicit JointApproximation(JointModel model) : model_(std::move(model)) {}
  void finish(JointFit fit, const Control& control);

  JointModel model_;

 private:
  std::unique_ptr<const JointGaussian> gaussian_;
};

// Hamiltonian steps move all of z, so this position has no moves of its own.
class JointPosition : public Position {
 public:
  JointPosition(const JointApproximation& approximation, const Random& random,
                const Control& control);

  [[nodiscard]] const Vector& hyperparameters() const override {
    return factor_->hyperparameters();
  }
  void set_hyperparameters(const Vector& h) override { factor_->update(h); }
  [[nodiscard]] double log_weight() const override;
  void swap_factors() override;
  void evaluate(const Vector& moving_z, Evaluation& out) override;
  [[nodiscard]] CoefficientPosterior coefficient_posterior(const Vector& deviates) const override {
    return factor_->coefficient_posterior(deviates);
  }
  [[nodiscard]] double log_marginal() const override { return factor_->log_marginal(); }

  void start() override;
  void finish_draw() override;

  [[nodiscard]] virtual const JointLikelihood& likelihood() const {
    return *gaussian_.model().likelihood;
  }

 protected:
  const JointGaussian& gaussian_;
  std::unique_ptr<JointFactor> factor_;

 private:
  std::unique_ptr<JointFactor> spare_;  // made when h first moves
  Vector gradient_;
  Vector scratch_;
};

}  // namespace smallarea
