// Rows whose own effects are a correlated vector, as a joint likelihood.
//
// The unknowns are the shared ones and then a standard normal z per row and predictor. The own
// effects are L e, where e is z except along one or two directions in each site. There, it follows
// a Gaussian model of the site's data: first along the rows' weights less their mean, and then
// along a constant, which moves the site's log totals exactly. The Jacobian is in the likelihood,
// so those models affect speed only. When they are good, z is nearly independent of all else.
#pragma once

#include <memory>
#include <vector>

#include "smallarea/likelihoods/outcomes/conditioning.hpp"
#include "smallarea/likelihoods/outcomes/sites.hpp"
#include "smallarea/sampler/joint/model.hpp"

namespace smallarea {

struct Transport {
  struct Stage {
    Matrix direction;  // (row, predictor): in each site, of unit length or zero
    Conditioning conditioning;
  };
  std::vector<Stage> stages;
  SparseMatrix information;  // about the shared unknowns, with the own effects integrated out
};

// It keeps its working memory, so each thread needs a copy.
class OutcomeLikelihood final : public JointLikelihood {
 public:
  OutcomeLikelihood(std::shared_ptr<const OutcomeSites> sites,
                    std::shared_ptr<const Transport> transport);

  [[nodiscard]] Index unknowns() const override {
    return sites_->shared_count() + sites_->rows() * sites_->predictors();
  }
  double evaluate(const Vector& x, ParameterValues values, Vector& gradient,
                  Vector& scratch) const override;
  [[nodiscard]] bool is_gaussian() const override { return false; }
  [[nodiscard]] Information information(const Matrix& points,
                                        ParameterValues values) const override;
  [[nodiscard]] std::shared_ptr<JointLikelihood> private_copy() const override {
    return std::make_shared<OutcomeLikelihood>(sites_, transport_);
  }
  [[nodiscard]] bool is_far_from_normal() const override { return true; }
  [[nodiscard]] std::vector<Index> log_sds() const override {
    return sites().covariance.sd_coordinates();
  }
  [[nodiscard]] std::unique_ptr<LocalMove> local_move() const override;

  // From now on the first unknowns are these, whatever x says.
  void hold(const Vector& values) { held_ = values; }
  // Finds the rates alone, and returns the terms that are not the data's.
  double place(const Vector& x) const;
  // Writes the z that gives those effects e, with the shared unknowns last placed.
  void whiten(const Matrix& standard_effects, Vector& x) const;
  [[nodiscard]] const OutcomeSites& sites() const { return *sites_; }
  // As of the last evaluation.
  [[nodiscard]] const Matrix& root() const { return root_; }
  [[nodiscard]] Matrix standard_effects() const;
  [[nodiscard]] const Matrix& predictor() const { return predictor_; }
  [[nodiscard]] const SiteRates& rates() const { return rates_; }
  [[nodiscard]] const Matrix& log_mean_gradient() const { return log_mean_gradient_; }

 private:
  struct StagePass {
    Conditioning::Pass sites;
    SiteRates rates;  // before it
    Matrix move;      // of e
    Matrix standard_gradient;
  };

  // Each site's component of `values` along a direction.
  void project(const Matrix& direction, const double* values, Matrix& out) const;
  // out += sign * direction * each site's amount
  void add_along(const Matrix& direction, const Matrix& amounts, double sign, double* out) const;
  // predictor += L e
  void add_effects(const Matrix& standard) const;
  // Writes the gradient in that e, and adds the one in L.
  void pull_back_effects(const Matrix& standard, double* out) const;
  // `free_` starts as z, or for the `inverse` as e. Adds to the log density.
  void run_stages(bool inverse, double& log_density) const;
  double evaluate_data() const;

  std::shared_ptr<const OutcomeSites> sites_;
  std::shared_ptr<const Transport> transport_;
  Vector held_;
  mutable Vector shared_;
  mutable Matrix root_;
  mutable Matrix root_gradient_;
  mutable Matrix free_;  // z, without its components along the directions
  mutable Matrix predictor_;
  mutable Matrix predictor_gradient_;
  mutable std::vector<StagePass> passes_;
  mutable SiteRates rates_;
  mutable Matrix observed_;  // the log means, and the likelihood's terms and slope
  mutable Matrix log_mean_gradient_;
  mutable Matrix by_rate_;
  mutable Matrix by_predictor_;
  mutable Vector by_row_;
};

}  // namespace smallarea
