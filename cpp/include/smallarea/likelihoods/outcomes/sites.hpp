// Rows with several linear predictors each, gathered into the sites whose totals are observed.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "smallarea/likelihoods/outcomes/covariance.hpp"
#include "smallarea/math/partition.hpp"
#include "smallarea/math/segments.hpp"
#include "smallarea/sampler/likelihood.hpp"
#include "smallarea/sampler/prior.hpp"

namespace smallarea {

// How a row's predictors give its rates.
enum class Response : std::uint8_t {
  predictor,    // as they are, for rows that are sites: the likelihood applies the link
  exponential,  // one by one
  shares        // in each period they are log odds against one more outcome, which comes last
};

// The shared unknowns are the covariance's coordinates, which the prior counts among its
// coefficients and leaves flat; the coefficients proper; and each effect.
struct OutcomeModel {
  Prior prior;
  std::vector<SparseMatrix> designs;  // of each predictor: (row, shared unknown)
  OutcomeCovariance covariance;
  Response response;

  [[nodiscard]] Index rates_per_period() const {
    return covariance.outcomes() + (response == Response::shares ? 1 : 0);
  }
  [[nodiscard]] Index rate_count() const { return covariance.periods() * rates_per_period(); }
};

struct OutcomeLevel {
  Partition units;
  Matrix size;  // (row, rate): its weight in its unit's observed rate, which may be zero
  // Its k-th site is the log of that unit's mean of that rate; or the predictor.
  std::shared_ptr<const Likelihood> likelihood;
  Indices observed_unit;
  Indices observed_rate;
};

// What follows from the predictors. Matrices by site are padded with zeros.
struct SiteRates {
  Matrix of_rows;
  Matrix mean;
  Matrix log_mean;
  Vector ratio;  // this and the next are working memory
  Vector scratch;
};

// The sites are the units that have rows. Here rows come site after site.
struct OutcomeSites {
  OutcomeSites(const OutcomeModel& model, const OutcomeLevel& level);

  [[nodiscard]] Index rows() const { return segments.total_rows(); }
  [[nodiscard]] Index count() const { return segments.count(); }
  [[nodiscard]] Index predictors() const { return covariance.size(); }
  [[nodiscard]] Index shared_count() const { return designs.front().columns(); }
  [[nodiscard]] Matrix by_site(Index columns) const;
  // The rate that a predictor raises.
  [[nodiscard]] Index rate_of(Index predictor) const;
  [[nodiscard]] Index reference_of(Index predictor) const;

  void place(const Matrix& predictor, SiteRates& out) const;
  // Adds to `out` the gradient in the predictors that follows from one in the log means.
  void pull_back(SiteRates& rates, const Matrix& gradient, Matrix& out) const;
  // A site's "coordinates" rise by one when that predictor does in all its rows: exactly, or for
  // shares nearly. They are the log means, less the reference's if there is one.
  void coordinates(const Matrix& log_mean, Matrix& out) const;
  void pull_back_coordinates(const Matrix& gradient, Matrix& out) const;

  OutcomeCovariance covariance;
  Response response;
  Index coefficient_count;  // with the covariance's coordinates
  std::shared_ptr<const Likelihood> likelihood;
  Indices site_of_unit;
  Segments segments;
  Indices row;  // the model's, for each of these
  std::vector<SparseMatrix> design_matrices;
  std::vector<DesignMatrix> designs;
  Matrix share;      // (row, rate), in its site's size
  Indices observed;  // where each of the likelihood's sites lies in a (site, rate) matrix
};

}  // namespace smallarea
