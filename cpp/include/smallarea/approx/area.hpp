// The approximation that integrates out each area's effect, and a chain's position under it.
#pragma once

#include "smallarea/approx/approximation.hpp"
#include "smallarea/approx/scales.hpp"
#include "smallarea/math/sparse_factor.hpp"
#include "smallarea/model/area_model.hpp"

namespace smallarea {

struct PseudoData {
  Vector value;
  Vector precision;
};

// Each observation has two pseudo-likelihoods. They take it alone, and are never rotated.
struct PseudoFits {
  PseudoData fitted;
  PseudoData own_data;
};

struct Normals {
  Vector mean;
  Vector variance;
};

// The model with its likelihood replaced by a Gaussian one, for which everything is closed form.
//
// Area i gets a pseudo-observation t_i with precision H_i. Its area effect integrates out, leaving
// the weight w_i = k_i H_i with k_i = 1 / (1 + s^2 H_i), so only Q(h) + A' W A is ever factored.
// Correlated errors are first rotated to independence, which leaves the area effects as they were:
// everything here is then in that rotated basis. Student effects would not stay as they were, so
// with them the correlation is left to the remainder.
class GaussianModel {
 public:
  // The columns of `basis`, if there is one, are the rotated areas.
  explicit GaussianModel(LatentModel model, std::optional<BlockDiagonal> basis = std::nullopt);

  // Sums are taken about `origin`, a rough value of x, to keep their digits.
  void set_pseudo_data(PseudoData pseudo, const Vector& origin);
  // A likelihood with parameters is refitted at every h, under each a_i' x given the other areas.
  // The scales of Student effects are tabulated under the same.
  void set_shared_cavity(Normals cavity) { shared_cavity_ = std::move(cavity); }

  [[nodiscard]] const LatentModel& model() const { return model_; }
  [[nodiscard]] const DesignMatrix& design() const { return design_; }
  [[nodiscard]] const PseudoData& pseudo() const { return pseudo_; }
  [[nodiscard]] const BlockDiagonal* basis() const { return basis_ ? &*basis_ : nullptr; }
  [[nodiscard]] bool is_correlated() const {
    return model_.likelihood->error_correlation() != nullptr;
  }
  [[nodiscard]] const std::vector<Span>& tiles() const { return tiles_; }
  [[nodiscard]] Index longest_tile() const;
  [[nodiscard]] Index areas() const { return design_.rows(); }
  [[nodiscard]] Index shared_count() const { return design_.columns(); }

 private:
  friend class AreaFactor;

  LatentModel model_;
  std::optional<BlockDiagonal> basis_;
  DesignMatrix design_;
  std::vector<Span> tiles_;
  PseudoData pseudo_;
  Normals shared_cavity_;
  Vector origin_;
  Vector residual_;        // t - A origin
  Vector prior_residual_;  // prior mean - origin

  std::vector<DesignMatrix::Entry> prior_entries_;
  Elimination elimination_;
  std::vector<Index> prior_slots_;
  std::vector<Index> gram_slots_;
};

// The Gaussian model's posterior of x for one h: x = mean + L^-T z, with z standard normal.
class AreaFactor {
 public:
  // Under Student effects, a chain passes its own `quantiles` of the scales, which must outlive the
  // factor. Without them the scales are medians, and the marginal has them about integrated out.
  // It passes a horseshoe's scales likewise.
  explicit AreaFactor(const GaussianModel& gaussian, const Vector* quantiles = nullptr,
                      const HorseshoeScales* shrinkage = nullptr);

  // Returns log p~(h), the Gaussian model's marginal. After -inf, the factor must not be used. It
  // costs one pass over the design, and a sparse Cholesky factorisation.
  double update(const Vector& h);
  // Does the same at the present h, after the quantiles have changed.
  double rescale();

  [[nodiscard]] const Vector& hyperparameters() const { return h_; }
  [[nodiscard]] double log_marginal() const { return log_marginal_; }
  [[nodiscard]] double area_sd() const { return area_sd_; }
  [[nodiscard]] const RowScales& scales() const { return scales_; }
  [[nodiscard]] const ScaleTable& scale_table() const { return scale_table_; }
  [[nodiscard]] const Vector& scale_log_weights() const { return scale_log_weights_; }

  // The likelihood and its pseudo-observations follow the likelihood's parameters.
  [[nodiscard]] const std::shared_ptr<const Likelihood>& likelihood() const { return likelihood_; }
  [[nodiscard]] const PseudoData& pseudo() const {
    return follows() ? fits_.fitted : gaussian_.pseudo();
  }
  // Brings a copy of the fits up to date with those parameters.
  void refresh(PseudoFits& fits) const {
    if (follows()) fits = fits_;
  }
  // The marginal includes this much of the remainder, which a pass must therefore leave out.
  [[nodiscard]] double expected_remainder() const { return expected_remainder_; }

  // Holds the coefficients at those of `x`, whatever z is, until the next `update`. The effects
  // then follow their conditional.
  void hold_coefficients(const Vector& x);
  void unwhiten(const double* z, Vector& x) const;
  // Inverts `unwhiten`, and leaves the part of z for held coefficients alone.
  void whiten(const Vector& x, double* z) const;
  [[nodiscard]] Vector mean() const;
  [[nodiscard]] CoefficientPosterior coefficient_posterior(const Vector& deviates) const;
  // Returns the variance of each a_i' x, for areas that are not rotated.
  [[nodiscard]] Vector shared_variances() const;
  // Turns a gradient in x into one in z.
  void pull_back(const Vector& gradient, double* out) const;

 private:
  [[nodiscard]] bool follows() const { return residual_.size() > 0; }
  // Sets the scales of Student effects, and returns what they add to the log marginal.
  double place_scales();
  // Moves the likelihood to those values, and returns what that adds to the log marginal.
  double follow_likelihood(ParameterValues values);
  // Returns the prior's misfit r' Q r, a weighted sum of squares, and leaves Q r in `linear_`.
  double prior_misfit(const Vector& residual);
  // Adds the areas to the precision, the linear term, the misfit at the origin and the determinant.
  void add_areas(double& misfit, double& log_marginal);
  // Returns L' (x - origin).
  [[nodiscard]] Vector root_times(const Vector& x) const;
  double misfit_at(const Vector& x);

  const GaussianModel& gaussian_;
  RowScales scales_;
  const Vector* quantiles_;
  const HorseshoeScales* shrinkage_;
  ScaleTable scale_table_;  // this and the next are empty unless the effects are Student's t
  Vector scale_log_weights_;
  std::shared_ptr<const Likelihood> likelihood_;
  PseudoFits fits_;  // this and the next are empty unless the likelihood has parameters
  Vector residual_;
  double expected_remainder_ = 0;
  Vector h_;
  double area_sd_ = 0;
  double log_marginal_ = -kInfinity;
  SparseMatrix precision_;
  FillingCholesky cholesky_;
  Vector whitened_mean_;  // L' (mean - origin)

  Vector held_;  // the end of L' (x - origin)
  std::vector<double> prior_values_;
  Vector gram_;
  Vector linear_;
  Matrix tile_scratch_;
  mutable Vector solve_scratch_;
};

// These arrays hold one state of a tile's areas.
struct AreaValues {
  explicit AreaValues(Index rows) : predictor(rows), remainder(rows), slope(rows), rotated(rows) {}

  Vector predictor;
  Vector remainder;  // terms that sum to it
  Vector slope;      // its gradient in the rotated predictor
  Vector rotated;    // unused when there is no rotation
};

// One chain's effects inside the groups, for a likelihood that depends on more than the predictors.
// They stay fixed while the shared unknowns and the hyperparameters move.
class WithinGroupEffects {
 public:
  virtual ~WithinGroupEffects() = default;

  // The next two calls then act on that tile.
  virtual void load(Span tile, double area_sd, const Vector& shared) = 0;
  // This is `Likelihood::evaluate`, with the log prior ratio of any change of variables added.
  virtual void evaluate(const double* predictor, double* terms, double* slope) = 0;
  // Adds the last evaluation's gradient in x at fixed predictors.
  virtual void add_gradient(Vector& shared_gradient) = 0;
};

// The areas of one tile, given the shared unknowns and the hyperparameters.
//
// Under the Gaussian model each (rotated) predictor is `centre + spread * z`, z standard normal.
// The "remainder" is the true log-likelihood minus the Gaussian one. Every pass over the data goes
// a tile at a time through this class, and so works in the first-level cache.
class AreaTile {
 public:
  explicit AreaTile(const GaussianModel& gaussian);

  void use(WithinGroupEffects& within) { within_ = &within; }

  void load(Span tile, const AreaFactor& factor, const Vector& shared);

  // Returns A x, unrotated.
  const double* prior_mean();
  // Fills the predictor from z.
  void place(const double* z, AreaValues& values) const;
  // Finds z from the predictor.
  void whiten(AreaValues& values, double* z) const;
  // After either of those, fills the remainder and its slope, and returns the remainder.
  double score(AreaValues& values);
  // Adds the remainder's gradient in x at fixed z, and writes the one in z if that is wanted.
  void add_gradient(const AreaValues& values, Vector& shared_gradient, double* area_gradient);

 private:
  [[nodiscard]] double* rotated(AreaValues& values) const {
    return basis_ != nullptr ? values.rotated.data() : values.predictor.data();
  }

  const GaussianModel& gaussian_;
  const BlockDiagonal* basis_;
  WithinGroupEffects* within_ = nullptr;
  Span tile_;
  const AreaFactor* factor_ = nullptr;
  Vector mean_;
  Vector centre_;
  Vector root_shrinkage_;  // sqrt(k)
  Vector spread_;          // s sqrt(k)
  Vector scratch_;
};

// A mixture of three normals that covers a site's posterior however skewed or bimodal it is.
//
// The components are the prior, the prior times the fitted pseudo-likelihood, and the prior times
// one centred on the site's own data. The first covers tails where the likelihood is flat, and the
// last a second mode at an outlying estimate.
class SiteMixture {
 public:
  static constexpr Index kPrior = 0;
  static constexpr Index kFitted = 1;
  static constexpr Index kOwnData = 2;

  // The fitted component has `fitted_share` of the mass, and the others halve the rest.
  SiteMixture(const PseudoFits& fits, Index longest_tile, double fitted_share);

  void load(Span tile, const double* prior_mean, const double* prior_sd);

  [[nodiscard]] double share(Index component) const {
    return component == kFitted ? fitted_share_ : (1 - fitted_share_) / 2;
  }
  [[nodiscard]] const double* mean(Index component) const { return mean_.col(component).data(); }
  [[nodiscard]] const double* sd(Index component) const { return sd_.col(component).data(); }

  // Makes a draw from one uniform and one standard normal per site.
  void place(const double* uniform, const double* normal, double* predictor) const;
  // Writes the log of the prior's density over the mixture's.
  void log_weight(const double* predictor, double* out) const;

 private:
  const PseudoFits& fits_;
  double fitted_share_;
  Index count_ = 0;
  Matrix mean_;
  Matrix sd_;
  Matrix inverse_sd_;
};

// Finds each site's posterior under a normal prior and its true likelihood, by quadrature. The
// sites must be independent. This and the next function cost about twenty passes over the data.
Normals site_moments(const Likelihood& likelihood, const PseudoFits& fits, const Normals& prior);

// Returns the chi-squared divergence of each posterior from the prior times the fitted
// pseudo-likelihood.
Vector site_misfits(const Likelihood& likelihood, const PseudoFits& fits, const Normals& prior);

// A pseudo-likelihood cannot have negative precision, so where the true one curves upwards it
// understates the evidence for a larger area sd. This bounded term restores the slope at `anchor`.
struct Tilt {
  double slope = 0;
  double anchor = 0;
  Index coordinate = 0;

  [[nodiscard]] double operator()(const Vector& h) const {
    return slope * std::tanh(h[coordinate] - anchor);
  }
};

struct Propagation {
  std::shared_ptr<const Likelihood> likelihood;  // at the values that `fits` were made for
  PseudoFits fits;
  Tilt tilt;
  Vector hyperparameters;  // the mode
  Vector shared;           // the mean there
  Normals cavity;          // this and `posterior` are empty for a Gaussian likelihood
  Normals posterior;
  Normals shared_cavity;  // this is empty unless the likelihood has parameters or the effects tails
};

// Fits the pseudo-likelihood of independent sites by expectation propagation.
//
// Each round gives every site the prior implied by all the others (its cavity), and picks the
// pseudo-observation that reproduces the mean and variance of its true posterior under that prior.
// The slope and curvature are thereby averaged over the posterior, not taken at its mode.
Propagation propagate(const LatentModel& model, const Control& control);

class AreaApproximation final : public Approximation {
 public:
  AreaApproximation(const LatentModel& model, const Control& control);

  [[nodiscard]] std::unique_ptr<Position> position(const Random& random,
                                                   const Control& control) const override;
  [[nodiscard]] LogDensity marginal(const Control& control) const override;

  std::unique_ptr<const GaussianModel> gaussian;
  Indices order;         // row k of `gaussian` is row `order[k]` of the model that was given
  Index hard_areas = 0;  // a normal fits this many poorly, and they come first
  PseudoFits fits;

 private:
  Propagation fit_independent(const LatentModel& model, const Control& control);
  Propagation fit_correlated(const LatentModel& model, const Control& control);

  Tilt tilt_;
};

// A likelihood whose observations hold further unknowns also derives from this. Its position has
// the true likelihood, and its own `evaluate` need only be near that.
class GroupedLikelihood {
 public:
  virtual ~GroupedLikelihood() = default;
  [[nodiscard]] virtual std::unique_ptr<Position> position(const AreaApproximation& approximation,
                                                           const Random& random,
                                                           const Control& control) const = 0;
};

// Its own moves update the area effects. They are accepted area by area, so that the acceptance
// rate does not fall as areas are added.
class AreaPosition : public Position {
 public:
  AreaPosition(const AreaApproximation& approximation, const Random& random,
               const Control& control);

  [[nodiscard]] const Vector& hyperparameters() const override {
    return factor_->hyperparameters();
  }
  void set_hyperparameters(const Vector& h) override;
  [[nodiscard]] double log_weight() const override { return factor_->log_marginal(); }
  void swap_factors() override { std::swap(factor_, spare_); }
  void evaluate(const Vector& moving_z, Evaluation& out) override;
  [[nodiscard]] CoefficientPosterior coefficient_posterior(const Vector& deviates) const override {
    return factor_->coefficient_posterior(deviates);
  }

  void start() override;
  void make_own_moves(Sweep sweep) override;
  void make_antithetic() override { correlation_ = kTuning.schedule.antithetic; }
  void finish_draw() override;
  [[nodiscard]] Index hard_observations() const override { return hard_areas_; }

  [[nodiscard]] double area_sd() const { return factor_->area_sd(); }
  [[nodiscard]] std::optional<MixingScale> mixing_scale() const {
    return gaussian_.model().mixing_scale(hyperparameters());
  }
  // The predictors are those of the last finished draw, in the approximation's order.
  [[nodiscard]] const Vector& predictor() const { return predictor_; }

 protected:
  double remainder_alone() override;

  // Makes a pass that also changes the areas, and refreshes `predictor_` and `current`.
  // `update(tile)` leaves scored values in `values_`, and returns their remainder.
  template <class Update>
  void update_areas(Update update) {
    pass(current, [&](Span tile) {
      const double remainder = update(tile);
      predictor_.segment(tile.first, tile.count) = values_.predictor.head(tile.count);
      return remainder;
    });
  }

  // Independent areas are redrawn one by one, so Hamiltonian steps move only the shared unknowns.
  // Correlated areas move with them.
  [[nodiscard]] bool is_correlated() const { return gaussian_.is_correlated(); }
  [[nodiscard]] double* area_z(Span tile) {
    return (is_correlated() ? z.data() + gaussian_.shared_count() : fixed_z_.data()) + tile.first;
  }

  const GaussianModel& gaussian_;
  Vector quantiles_;  // of the scales of Student effects, and otherwise empty
  std::unique_ptr<AreaFactor> factor_;
  Vector fixed_z_;  // the part that Hamiltonian steps do not move
  AreaTile tile_;
  AreaValues values_;

 private:
  template <class Score>
  void pass(Evaluation& out, Score score) {
    control.stop_if_cancelled();
    ++passes;
    out.remainder = -factor_->expected_remainder();
    out.gradient.resize(z.size());
    shared_gradient_.setZero();
    double* area_gradient = out.gradient.data() + gaussian_.shared_count();
    for (const Span tile : gaussian_.tiles()) {
      tile_.load(tile, *factor_, out.shared);
      out.remainder += score(tile);
      tile_.add_gradient(values_, shared_gradient_,
                         is_correlated() ? area_gradient + tile.first : nullptr);
    }
    factor_->pull_back(shared_gradient_, out.gradient.data());
  }

  // Moves every area under the Gaussian model, with no correction.
  void draw_exactly();
  // Does the same, but areas where the likelihood is zero start from their own data.
  void start_areas();
  void propose_from_mixture(Span areas);
  double propose_from_gaussian(Span tile, double widening);
  // Offers every Student effect a new scale from the table. Unless the approximation is exact, the
  // areas are then in `predictor_`, and their z must be found again.
  void move_scales();
  // Both take a scale if the area's fit gains more than `threshold_`. The first integrates out the
  // effect, which needs a normal likelihood.
  void offer_scales(Span tile, const double* quantile, const double* scale);
  void offer_scales_with_effects(Span tile, const double* quantile, const double* scale);

  std::unique_ptr<AreaFactor> spare_;
  bool has_area_effects_;
  Index hard_areas_;
  PseudoFits fits_;
  SiteMixture mixture_;
  SiteMixture scale_mixture_;
  double correlation_ = 0;  // between an area's proposed z and its present one
  Vector predictor_;
  Vector shared_gradient_;
  AreaValues proposal_;
  Vector normal_;
  Vector threshold_;
  Vector scratch_;
};

}  // namespace smallarea
