// The approximation for several outcomes or periods, and a chain's position under it.
#pragma once

#include "smallarea/approx/joint.hpp"
#include "smallarea/model/multivariate.hpp"

namespace smallarea {

// For every group, maps a standard normal vector z to the posterior of a small Gaussian model.
//
// There, a is standard normal, and c + B a has a pseudo-likelihood with precision H and linear term
// b. B is the effects' Cholesky factor times the group's `overlap`, entry by entry. The map is
// a = U^-T (U^-1 B' (b - H c) + z), where U U' = I + B' H B. Its cost is cubic in a's length.
class Conditioning {
 public:
  // One use of the map reads and writes these, and leaves them for `pull_back`.
  struct Pass {
    Matrix centre;    // c
    Matrix standard;  // z
    Matrix value;     // a
    Matrix saved;
  };

  Conditioning(Index groups, Index size);
  void set(Index group, const Matrix& overlap, const Matrix& precision, const Vector& linear);

  // Returns the log of the Jacobian, and of the prior of a over that of z.
  // The `inverse` goes from a to z.
  double place(const Matrix& root, Pass& pass, bool inverse) const;
  // Turns a `gradient` in a into one in z, with that of the returned value added. It also writes
  // the gradient in c, and adds that in the root.
  void pull_back(const Pass& pass, Matrix& gradient, Matrix& centre_gradient,
                 Matrix& root_gradient) const;

 private:
  Index size_;
  Matrix given_;  // a column per batch of groups: the overlap, H and b
};

// The joint likelihood of rows whose area effects are a correlated vector.
//
// The unknowns are the shared ones and then a standard normal z per row and predictor. The area
// effects are L e, where e is z except along one or two directions in each group. There, it follows
// a Gaussian model of the group's data: first along the rows' weights less their mean, and then
// along a constant, which moves the group's log totals exactly. The Jacobian is in the likelihood,
// so those models affect speed only. When they are good, z is nearly independent of all else.
struct Transport {
  struct Stage {
    Matrix direction;  // (row, predictor): in each group, of unit length or zero
    Conditioning conditioning;
  };
  std::vector<Stage> stages;
  SparseMatrix information;  // about the shared unknowns, with the area effects integrated out
};

// It keeps its working memory, so each thread needs a copy.
class OutcomeLikelihood final : public JointLikelihood {
 public:
  OutcomeLikelihood(std::shared_ptr<const OutcomeGroups> groups,
                    std::shared_ptr<const Transport> transport);

  [[nodiscard]] Index unknowns() const override {
    return groups_->shared_count() + groups_->rows() * groups_->predictors();
  }
  double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override { return false; }
  [[nodiscard]] Information information(const Matrix& points,
                                        ParameterValues values) const override;

  [[nodiscard]] OutcomeLikelihood fresh_copy() const { return {groups_, transport_}; }

  // From now on the first unknowns are these, whatever x says.
  void hold(const Vector& values) { held_ = values; }
  // Finds the rates alone, and returns the terms that are not the data's.
  double place(const Vector& x) const;
  // Writes the z that gives those effects e, with the shared unknowns last placed.
  void whiten(const Matrix& standard_effects, Vector& x) const;
  [[nodiscard]] const OutcomeGroups& groups() const { return *groups_; }
  // These are as the last evaluation left them.
  [[nodiscard]] const Matrix& root() const { return root_; }
  [[nodiscard]] Matrix standard_effects() const;
  [[nodiscard]] const Matrix& predictor() const { return predictor_; }
  [[nodiscard]] const GroupRates& rates() const { return rates_; }
  [[nodiscard]] const Matrix& log_mean_gradient() const { return log_mean_gradient_; }

 private:
  struct StagePass {
    Conditioning::Pass groups;
    GroupRates rates;  // before it
    Matrix move;       // the change in e
    Matrix standard_gradient;
  };

  // Writes each group's component of `values` along a direction.
  void project(const Matrix& direction, const double* values, Matrix& out) const;
  // Adds each group's amount along the direction, times `sign`.
  void add_along(const Matrix& direction, const Matrix& amounts, double sign, double* out) const;
  // Adds L e to the predictors.
  void add_effects(const Matrix& standard) const;
  // Writes the gradient in that e, and adds the one in L.
  void pull_back_effects(const Matrix& standard, double* out) const;
  // Adds the stages to the log density. `free_` starts as z, or for the `inverse` as e.
  void run_stages(bool inverse, double& log_density) const;
  double evaluate_data() const;

  std::shared_ptr<const OutcomeGroups> groups_;
  std::shared_ptr<const Transport> transport_;
  Vector held_;
  mutable Vector shared_;
  mutable Matrix root_;
  mutable Matrix root_gradient_;
  mutable Matrix free_;  // z, without its components along the directions
  mutable Matrix predictor_;
  mutable Matrix predictor_gradient_;
  mutable std::vector<StagePass> passes_;
  mutable GroupRates rates_;
  mutable Matrix observed_;  // the log means, and the likelihood's terms and slope
  mutable Matrix log_mean_gradient_;
  mutable Matrix by_rate_;
  mutable Matrix by_predictor_;
  mutable Vector by_row_;
};

// These are means over some points of the approximate posterior.
struct GroupAverages {
  explicit GroupAverages(const OutcomeGroups& groups);
  // Adds the likelihood's last evaluation, with that weight.
  void add(const OutcomeLikelihood& likelihood, double weight);

  // The first three have a row per group, and a column per rate.
  Matrix log_mean;
  Matrix gradient;
  Matrix information;
  Matrix share;  // (row, predictor): of its group's total
};

// A Gaussian surrogate for each group's data, from which the transport follows.
class Surrogate {
 public:
  // It starts at each group's own data.
  explicit Surrogate(const OutcomeGroups& groups);

  // Moves that share of the way to the quadratic with the averages' slope and curvature.
  void update(const GroupAverages& averages, double step);
  // Makes the transport at the coordinates `h`. The first `held` unknowns get no information.
  [[nodiscard]] Transport transport(const double* h, Index held) const;

 private:
  // The group's covariance of its weighted mean effects is the rows' times `overlap`, entry by
  // entry.
  struct Marginal {
    Matrix overlap;
    Matrix precision;  // the pseudo-observation's, with those effects integrated out
  };
  [[nodiscard]] SparseMatrix information(const double* h, const std::vector<Marginal>& marginals,
                                         Index held) const;

  const OutcomeGroups& groups_;
  std::vector<Matrix> inverse_correlation_;  // between each group's errors, taken alone
  std::vector<Matrix> precision_;            // in each group's coordinates
  std::vector<Vector> linear_;
  Matrix weight_;  // (row, predictor)
};

// Metropolis steps of one or two rows' effects, group by group, with all else held.
//
// They are made on the effects themselves, and so reach modes that the transport hides: an outlier
// may be a sampling error, or any one row may take the whole excess. Groups get steps in proportion
// to how far from normal the warm-up found them.
class OutcomeSteps {
 public:
  explicit OutcomeSteps(const OutcomeLikelihood& likelihood);

  void run(Vector& x, Random& random);
  void stop_adapting() { adapting_ = false; }

 private:
  struct Group {
    std::vector<Index> observations;
    std::vector<Span> spans;  // the likelihood's terms that depend on those
    double cost = 1;          // per step
  };

  void adapt(const Vector& x);
  void make_steps(Index group, Index steps, Random& random);
  // Each writes a column of `change_` per row.
  void propose_step(Random& random);
  void propose_swap(Index one, Index other);
  void write_rates(Index row, const double* change, double* out) const;
  double log_likelihood(Index group, const Vector& mean);

  const OutcomeLikelihood& likelihood_;
  const OutcomeGroups& groups_;
  std::vector<Group> each_;
  bool adapting_ = true;
  Vector misfit_;
  Vector steps_;

  Matrix inverse_root_;
  // These three have a column per row.
  Matrix standard_;
  Matrix predictor_;
  Matrix rates_;
  Matrix observed_;  // as in the likelihood
  Vector mean_;
  Vector new_mean_;
  Matrix change_;  // in the standard effects
  Matrix predictor_change_;
  Matrix new_rates_;
};

// It fits the transport and the Gaussian approximation in turns.
class MultivariateApproximation final : public JointApproximation {
 public:
  // A level of the hierarchy is given typical values of the coefficients and hyperparameters that
  // it will hold.
  MultivariateApproximation(const OutcomeModel& model, const OutcomeLevel& level,
                            const Control& control, const Point* held = nullptr);

  [[nodiscard]] std::unique_ptr<Position> position(const Random& random,
                                                   const Control& control) const override;
  // In a draw, the covariance's sds and correlations take the place of its coordinates.
  void write(const Vector& shared, const Vector& h, double* out) const override;

  [[nodiscard]] const OutcomeModel& outcome_model() const { return outcome_model_; }
  [[nodiscard]] const OutcomeLikelihood& likelihood() const {
    return dynamic_cast<const OutcomeLikelihood&>(*model_.likelihood);
  }

 private:
  OutcomeModel outcome_model_;
};

class MultivariatePosition final : public JointPosition {
 public:
  MultivariatePosition(const MultivariateApproximation& approximation, const Random& random,
                       const Control& control);

  void make_own_moves(Sweep sweep) override;
  void stop_adapting() override {
    if (steps_) steps_->stop_adapting();
  }
  void finish_draw() override { likelihood_.place(current.shared); }

  void hold(const Vector& shared, const Vector& h) override;
  void resume() override;

  // After `finish_draw`, the likelihood holds the draw's rates.
  [[nodiscard]] const OutcomeLikelihood& likelihood() const override { return likelihood_; }

 private:
  void step_uncertain_sds();

  OutcomeLikelihood likelihood_;
  std::unique_ptr<OutcomeSteps> steps_;  // null where they would not help
};

}  // namespace smallarea
