// The model with its likelihood replaced by a Gaussian one, for which everything is closed form.
//
// Site i gets a pseudo-observation t_i with precision H_i. Its own effect integrates out, leaving
// the weight w_i = k_i H_i with k_i = 1 / (1 + s^2 H_i), so only Q(h) + A' W A is ever factored.
// Correlated errors are first rotated to independence, which leaves the sites' own effects as
// they were: everything here is then in that rotated basis.
#pragma once

#include <optional>
#include <vector>

#include "smallarea/math/sparse_factor.hpp"
#include "smallarea/sampler/failure.hpp"
#include "smallarea/sampler/latent_model.hpp"

namespace smallarea {

struct PseudoData {
  Vector value;
  Vector precision;
};

class GaussianModel {
 public:
  // The columns of `basis`, if there is one, are the rotated sites.
  explicit GaussianModel(LatentModel model, std::optional<BlockDiagonal> basis = std::nullopt);

  // Sums are taken about `origin`, a rough value of x, to keep their digits.
  void set_pseudo_data(PseudoData pseudo, const Vector& origin);

  [[nodiscard]] const LatentModel& model() const { return model_; }
  [[nodiscard]] const DesignMatrix& design() const { return design_; }
  [[nodiscard]] const PseudoData& pseudo() const { return pseudo_; }
  [[nodiscard]] const BlockDiagonal* basis() const { return basis_ ? &*basis_ : nullptr; }
  [[nodiscard]] const std::vector<Span>& tiles() const { return tiles_; }
  [[nodiscard]] Index longest_tile() const;
  [[nodiscard]] Index sites() const { return design_.rows(); }
  [[nodiscard]] Index shared_count() const { return design_.columns(); }

 private:
  friend class Factor;

  LatentModel model_;
  std::optional<BlockDiagonal> basis_;
  DesignMatrix design_;
  std::vector<Span> tiles_;
  PseudoData pseudo_;
  Vector origin_;
  Vector residual_;        // t - A origin
  Vector prior_residual_;  // prior mean - origin

  std::vector<DesignMatrix::Entry> prior_entries_;
  Elimination elimination_;
  std::vector<Index> prior_slots_;
  std::vector<Index> gram_slots_;
};

// The Gaussian model's posterior of x for one h: x = mean + L^-T z, with z standard normal.
class Factor {
 public:
  explicit Factor(const GaussianModel& gaussian);

  // Returns log p~(h), the Gaussian model's marginal. After -inf, the factor must not be used.
  // Cost: one pass over the design, and a sparse Cholesky factorisation.
  double update(const Vector& h);

  [[nodiscard]] const Vector& hyperparameters() const { return h_; }
  [[nodiscard]] double log_marginal() const { return log_marginal_; }
  [[nodiscard]] double site_sd() const { return site_sd_; }

  // For a model whose coefficients are given: until the next `update`, they are those of `x`
  // whatever z is, and the effects follow their conditional.
  void hold_coefficients(const Vector& x);
  void colour(const double* z, Vector& x) const;
  // Its inverse. The part of z for held coefficients is left alone.
  void whiten(const Vector& x, double* z) const;
  [[nodiscard]] Vector mean() const;
  // The variance of each a_i' x, for sites that are not rotated.
  [[nodiscard]] Vector shared_variances() const;
  // Turns a gradient in x into one in z.
  void pull_back(const Vector& gradient, double* out) const;

 private:
  // A misfit is a weighted sum of squared residuals.
  // The prior's, r' Q r; it leaves Q r in `linear_`.
  double prior_misfit(const Vector& residual);
  // Adds the sites to the precision, the linear term, the misfit at the origin and the determinant.
  void add_sites(double& misfit, double& log_marginal);
  // L' (x - origin)
  [[nodiscard]] Vector root_times(const Vector& x) const;
  double misfit_at(const Vector& x);

  const GaussianModel& gaussian_;
  Vector h_;
  double site_sd_ = 0;
  double log_marginal_ = -kInfinity;
  SparseMatrix precision_;
  SparseCholesky cholesky_;
  Vector whitened_mean_;  // L' (mean - origin)

  Vector held_;  // the end of L' (x - origin)
  std::vector<double> prior_values_;
  Vector gram_;
  Vector linear_;
  Matrix tile_scratch_;
  mutable Vector solve_scratch_;
};

}  // namespace smallarea
