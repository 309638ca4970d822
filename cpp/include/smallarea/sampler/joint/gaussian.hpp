// A joint model with its log-likelihood replaced by a quadratic, and that model's posterior of x.
//
// The precision Q(h) + c (G + U U') is factored in three steps. "Leaves", effects that touch no
// other leaf, eliminate as a diagonal. The rest, the "trunk", has a sparse Cholesky factor. The
// few columns of U then enter through Andrews's square root of a low-rank update.
#pragma once

#include <Eigen/Cholesky>
#include <vector>

#include "smallarea/math/sparse_factor.hpp"
#include "smallarea/sampler/joint/model.hpp"

namespace smallarea {

// The log-likelihood near `origin`, at one dispersion.
struct Expansion {
  Vector origin;
  Scaling scaling;
  double height;
  Vector gradient;
  Information information;
};

class JointFactor;

class JointGaussian {
 public:
  JointGaussian(const JointModel& model, Expansion expansion);

  [[nodiscard]] const JointModel& model() const { return model_; }
  [[nodiscard]] const Expansion& expansion() const { return expansion_; }
  [[nodiscard]] Index unknowns() const { return expansion_.origin.size(); }

  // Under a curved link, a leaf's rows have a mean that moves with its variance, as a log-normal's
  // does. From now on the origin follows that, to first order about the h of `fitted`.
  void follow_leaf_variances(const JointFactor& fitted);

 private:
  friend class JointFactor;

  struct Partition {
    Indices leaves;
    Indices trunk;
    Indices place;  // in the trunk, or for a leaf -1 less its place among those
  };

  [[nodiscard]] Partition choose_leaves() const;
  [[nodiscard]] DesignMatrix coupling() const;
  void plan_trunk();

  const JointModel& model_;
  Expansion expansion_;
  Vector prior_mean_;
  std::vector<DesignMatrix::Entry> prior_entries_;
  Partition parts_;
  Vector leaf_information_;
  Vector leaf_skewness_;  // the slope of the log of that, if the origin follows it
  Vector fitted_leaf_sd_;
  DesignMatrix coupling_;  // G between (leaf, trunk)
  std::vector<Span> tiles_;

  Elimination elimination_;
  Vector trunk_information_;        // in the order of the pattern's values
  std::vector<Index> prior_slots_;  // among those values, or for a leaf its `place`
  std::vector<Index> gram_slots_;
};

// For one h: x = mean + M z, with z standard normal.
class JointFactor {
 public:
  explicit JointFactor(const JointGaussian& gaussian);

  // Returns log p~(h), the Gaussian model's marginal. After -inf, the factor must not be used.
  double update(const Vector& h);

  [[nodiscard]] const Vector& hyperparameters() const { return h_; }
  [[nodiscard]] double log_marginal() const { return log_marginal_; }
  // log p(h) + log det(Q) / 2 + log det(M)
  [[nodiscard]] double log_volume() const { return log_volume_; }

  void colour(const Vector& z, Vector& x) const;
  // Adds to z what gives that change in x, which must be in leaves that U does not touch.
  void add_leaf_changes(const Vector& change, Vector& z) const;
  [[nodiscard]] Vector mean() const;
  // Of that mean, in standard deviations.
  [[nodiscard]] double distance_from_origin() const { return whitened_mean_.norm(); }
  // Turns a gradient in x into one in z.
  void pull_back(const Vector& gradient, Vector& out) const;
  // Adds the gradient of the prior's exponent at x, and returns that exponent.
  double add_prior(const Vector& x, Vector& gradient) const;

 private:
  friend class JointGaussian;

  // Returns the change in the quadratic's height.
  double place_origin();
  // Of the prior and the quadratic, without its height.
  double exponent_at(const Vector& x);
  bool factorise();
  void add_low_rank();
  // L^-1 values, for the factor L of the leaves and the trunk.
  void solve(const double* values, double* out) const;

  const JointGaussian& gaussian_;
  Vector h_;
  Vector origin_;
  double scale_ = 1;  // c
  double log_volume_ = -kInfinity;
  double log_marginal_ = -kInfinity;
  std::vector<double> prior_values_;

  Vector leaf_sd_;  // given the trunk
  SparseMatrix precision_;
  SparseCholesky cholesky_;
  Matrix low_rank_;  // V = sqrt(c) L^-1 U
  Matrix mixing_;    // K, such that M = L^-T (I - V K V')
  Vector whitened_mean_;

  Vector gram_;
  Vector linear_;
  mutable Vector whole_;
  mutable Vector pull_;
  mutable Vector trunk_;
  mutable Matrix tile_;
};

}  // namespace smallarea
