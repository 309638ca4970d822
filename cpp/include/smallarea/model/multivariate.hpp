// Rows with several linear predictors each, gathered into the groups whose totals are observed.
#pragma once

#include <optional>

#include "smallarea/math/partition.hpp"
#include "smallarea/math/segments.hpp"
#include "smallarea/model/area_model.hpp"

namespace smallarea {

// The inverse-Wishart density of a covariance C of p outcomes, which need not be proper:
// |C|^(-(degrees + p + 1) / 2) exp(-trace(scale C^-1) / 2).
struct WishartPrior {
  double degrees;
  Matrix scale;
};

// The covariance of one row's area effects, across outcomes and periods.
//
// Each period adds an independent vector to the effects of the one before. That vector has an sd
// per outcome, and a correlation matrix with the LKJ prior of shape 2, built from partial
// correlations. A period's coordinates h are those of its sds, and then those of its correlations.
class OutcomeCovariance {
 public:
  // There is a prior for each outcome's sd, period after period.
  // A period's entry in `wisharts` replaces the LKJ prior, and multiplies those of its sds, which
  // should then be flat.
  OutcomeCovariance(Index outcomes, std::vector<ScalePrior> priors,
                    std::vector<std::optional<WishartPrior>> wisharts = {});

  [[nodiscard]] Index size() const { return std::ssize(priors_); }
  [[nodiscard]] Index outcomes() const { return outcomes_; }
  [[nodiscard]] Index periods() const { return size() / outcomes_; }
  [[nodiscard]] Index coordinate_count() const { return periods() * per_period(); }
  [[nodiscard]] std::vector<Index> sd_coordinates() const;
  [[nodiscard]] Vector start() const;

  // Writes the lower Cholesky factor, and returns log p(h) up to a constant.
  double root(const double* h, Matrix& lower) const;
  // Writes the gradient in h of log p(h), plus a function with that gradient in the factor.
  void pull_back(const double* h, const Matrix& root_gradient, double* out) const;
  // Returns the curvature of -log p(h) along coordinate j.
  [[nodiscard]] double prior_curvature(const double* h, Index j) const;
  // Writes each period's sds, and then its correlations below the diagonal, row by row.
  void report(const double* h, double* out) const;

 private:
  [[nodiscard]] Index per_period() const { return outcomes_ * (outcomes_ + 1) / 2; }
  // Writes one row of the factor of what a period adds, from that period's coordinates.
  double root_row(Index period, Index row, const double* h, Vector& out) const;
  // Returns the part of a period's log prior that is no sum over the rows of its factor, and writes
  // its gradient in that factor if asked.
  double trace_term(Index period, const double* h, Matrix* gradient) const;

  Index outcomes_;
  std::vector<ScalePrior> priors_;
  std::vector<std::optional<WishartPrior>> wisharts_;
};

// This says how a row's predictors give its rates.
enum class Response : std::uint8_t {
  predictor,    // as they are, for rows that are groups: the likelihood applies the link
  exponential,  // one by one
  shares        // in each period they are log odds against one more outcome, which comes last
};

// The shared unknowns are the covariance's coordinates, which the prior counts among its
// coefficients and leaves flat; the coefficients proper; and each effect.
struct OutcomeModel {
  Prior prior;
  std::vector<SparseMatrix> designs;  // one per predictor: (row, shared unknown)
  OutcomeCovariance covariance;
  Response response;

  [[nodiscard]] Index rates_per_period() const {
    return covariance.outcomes() + (response == Response::shares ? 1 : 0);
  }
  [[nodiscard]] Index rate_count() const { return covariance.periods() * rates_per_period(); }
};

struct OutcomeLevel {
  Partition areas;
  Matrix size;  // (row, rate): its weight in its area's observed rate, which may be zero
  // Its k-th predictor is the log of that area's mean of that rate, or else the row's predictor.
  std::shared_ptr<const Likelihood> likelihood;
  Indices observed_area;
  Indices observed_rate;
};

// Groups are taken this many at a time, so matrices with a row per group are padded with zeros.
inline constexpr Index kGroupsAtOnce = 4;
inline Index padded_groups(Index groups) {
  return (groups + kGroupsAtOnce - 1) / kGroupsAtOnce * kGroupsAtOnce;
}

// What follows from the predictors.
struct GroupRates {
  Matrix of_rows;
  Matrix mean;
  Matrix log_mean;
  Vector ratio;  // this and the next are working memory
  Vector scratch;
};

// The groups are the areas that have rows. Here rows come group after group.
struct OutcomeGroups {
  OutcomeGroups(const OutcomeModel& model, const OutcomeLevel& level);

  [[nodiscard]] Index rows() const { return segments.total_rows(); }
  [[nodiscard]] Index count() const { return segments.count(); }
  [[nodiscard]] Index predictors() const { return covariance.size(); }
  [[nodiscard]] Index shared_count() const { return designs.front().columns(); }
  [[nodiscard]] Matrix by_group(Index columns) const;
  // Returns the rate that a predictor raises.
  [[nodiscard]] Index rate_of(Index predictor) const;
  [[nodiscard]] Index reference_of(Index predictor) const;

  void place(const Matrix& predictor, GroupRates& out) const;
  // Adds to `out` the gradient in the predictors that follows from one in the log means.
  void pull_back(GroupRates& rates, const Matrix& gradient, Matrix& out) const;
  // A group's "coordinates" rise by one when that predictor does in all its rows: exactly, or for
  // shares nearly. They are the log means, less the reference's if there is one.
  void coordinates(const Matrix& log_mean, Matrix& out) const;
  void pull_back_coordinates(const Matrix& gradient, Matrix& out) const;

  OutcomeCovariance covariance;
  Response response;
  Index coefficient_count;  // with the covariance's coordinates
  std::shared_ptr<const Likelihood> likelihood;
  Indices group_of_area;
  Segments segments;
  Indices row;  // the model's, for each of these
  std::vector<SparseMatrix> design_matrices;
  std::vector<DesignMatrix> designs;
  Matrix share;      // (row, rate), in its group's size
  Indices observed;  // where each of the likelihood's groups lies in a (group, rate) matrix
};

}  // namespace smallarea
