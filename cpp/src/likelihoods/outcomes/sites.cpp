#include "smallarea/likelihoods/outcomes/sites.hpp"

#include <algorithm>
#include <span>

#include "smallarea/likelihoods/outcomes/conditioning.hpp"
#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// Sorted by their lengths, since sums over runs of equal length are the quickest.
Indices number_sites(const OutcomeModel& model, const OutcomeLevel& level) {
  const Index rows = level.size.rows();
  level.units.validate(rows);
  require(std::ssize(model.designs) == model.covariance.size(),
          "there must be a design per predictor");
  for (const SparseMatrix& design : model.designs) {
    require(design.rows() == rows, "designs must have the level's rows");
    model.prior.validate_for(design.cols());
  }
  require(model.prior.coefficient_mean.size() > model.covariance.coordinate_count(),
          "the coefficients must start with the covariance's coordinates");
  require(level.size.cols() == model.rate_count() && level.size.minCoeff() >= 0,
          "size must have a column per rate, and not be negative");
  require(level.likelihood && level.likelihood->sites() == level.observed_unit.size() &&
              level.observed_rate.size() == level.observed_unit.size() &&
              all_below(level.observed_unit, level.units.units) &&
              all_below(level.observed_rate, model.rate_count()),
          "each of the likelihood's sites must have a unit and a rate");
  Indices lengths = Indices::Zero(level.units.units);
  for (const Index unit : level.units.unit) ++lengths[unit];
  require(model.response != Response::predictor || lengths.maxCoeff() == 1, "rows must be sites");
  Indices order = first_indices(lengths.size());
  std::ranges::stable_sort(std::span(order.data(), order.size()), {},
                           [&](Index unit) { return lengths[unit]; });
  Indices site(lengths.size());
  site(order) = first_indices(order.size()).array() - (lengths.array() == 0).count();
  require(all_below(site(level.observed_unit), site.size()), "an observed unit must have rows");
  return site;
}

Indices rows_per_site(const Indices& site_of_unit, const Indices& unit) {
  Indices lengths = Indices::Zero(site_of_unit.maxCoeff() + 1);
  for (const Index each : unit) ++lengths[site_of_unit[each]];
  return lengths;
}

}  // namespace

OutcomeSites::OutcomeSites(const OutcomeModel& model, const OutcomeLevel& level)
    : covariance(model.covariance),
      response(model.response),
      coefficient_count(model.prior.coefficient_mean.size()),
      likelihood(level.likelihood),
      site_of_unit(number_sites(model, level)),
      segments(rows_per_site(site_of_unit, level.units.unit)),
      row(first_indices(rows())),
      observed(site_of_unit(level.observed_unit) +
               Conditioning::padded(count()) * level.observed_rate) {
  std::ranges::stable_sort(std::span(row.data(), row.size()), {},
                           [&](Index each) { return site_of_unit[level.units.unit[each]]; });
  for (const SparseMatrix& design : model.designs) {
    designs.emplace_back(design_matrices.emplace_back(rows_of(design, row)));
  }
  share = level.size(row, Eigen::all);
  for (Index site = 0; site < count(); ++site) {
    for (Index rate = 0; rate < share.cols(); ++rate) {
      auto part = share.col(rate).segment(segments.rows(site).first, segments.rows(site).count);
      if (part.sum() == 0) part.setOnes();  // it is not observed, but its log must be finite
      part /= part.sum();
    }
  }
}

Matrix OutcomeSites::by_site(Index columns) const {
  return Matrix::Zero(Conditioning::padded(count()), columns);
}

Index OutcomeSites::rate_of(Index predictor) const {
  return predictor + (response == Response::shares ? predictor / covariance.outcomes() : 0);
}

Index OutcomeSites::reference_of(Index predictor) const {
  return rate_of(predictor - predictor % covariance.outcomes()) + covariance.outcomes();
}

void OutcomeSites::place(const Matrix& predictor, SiteRates& out) const {
  if (out.of_rows.size() == 0)
    out = {share, by_site(share.cols()), by_site(share.cols()), Vector(count()),
           Vector(2 * rows())};
  if (response == Response::predictor) {
    out.log_mean.topRows(count()) = out.of_rows = predictor;
    return;
  }
  const Index outcomes = covariance.outcomes();
  for (Index first = 0; first < predictors(); first += outcomes) {
    double* rate = &out.of_rows(0, rate_of(first));
    vector_for(rows() * outcomes,
               [=, in = predictor.col(first).data()](Index i) { rate[i] = lane::exp(in[i]); });
    if (response != Response::shares) continue;
    double* reference = rate + rows() * outcomes;
    std::fill_n(reference, rows(), 1.0);
    for (const double* odds = rate; odds < reference; odds += rows()) {
      vector_for(rows(), [=](Index i) { reference[i] += odds[i]; });
    }
    vector_for(rows(), [=](Index i) { reference[i] = 1 / reference[i]; });
    for (double* odds = rate; odds < reference; odds += rows()) {
      vector_for(rows(), [=](Index i) { odds[i] *= reference[i]; });
    }
  }
  for (Index k = 0; k < share.cols(); ++k) {
    double* mean = &out.mean(0, k);
    segments.sum(segments.all(), &out.of_rows(0, k), share.col(k).data(), out.scratch.data(), mean);
    vector_for(count(), [=, log = &out.log_mean(0, k)](Index i) { log[i] = lane::log(mean[i]); });
  }
}

void OutcomeSites::pull_back(SiteRates& rates, const Matrix& gradient, Matrix& out) const {
  if (response == Response::predictor) {
    out += gradient.topRows(count());
    return;
  }
  double* slope = rates.scratch.data();
  double* sum = slope + rows();
  // Adds the gradient in the log of each row's rate.
  const auto add_slope = [&](Index k, double* first) {
    vector_for(count(), [in = gradient.col(k).data(), mean = &rates.mean(0, k),
                         ratio = rates.ratio.data()](Index i) { ratio[i] = in[i] / mean[i]; });
    segments.spread(segments.all(), rates.ratio.data(), slope);
    vector_for(rows(), [=, rate = &rates.of_rows(0, k), weight = share.col(k).data()](Index i) {
      slope[i] *= rate[i] * weight[i];
      first[i] += slope[i];
    });
  };
  const Index outcomes = covariance.outcomes();
  for (Index first = 0; first < predictors(); first += outcomes) {
    if (response != Response::shares) {
      for (Index k = first; k < first + outcomes; ++k) add_slope(k, &out(0, k));
      continue;
    }
    std::fill_n(sum, rows(), 0.0);
    add_slope(reference_of(first), sum);
    for (Index k = first; k < first + outcomes; ++k) {
      add_slope(rate_of(k), &out(0, k));
      vector_for(rows(), [=](Index i) { sum[i] += slope[i]; });
    }
    for (Index k = first; k < first + outcomes; ++k) {
      vector_for(rows(), [=, own = &out(0, k), rate = &rates.of_rows(0, rate_of(k))](Index i) {
        own[i] -= rate[i] * sum[i];
      });
    }
  }
}

void OutcomeSites::coordinates(const Matrix& log_mean, Matrix& out) const {
  out.resize(log_mean.rows(), predictors());
  for (Index k = 0; k < predictors(); ++k) {
    out.col(k) = log_mean.col(rate_of(k));
    if (response == Response::shares) out.col(k) -= log_mean.col(reference_of(k));
  }
}

void OutcomeSites::pull_back_coordinates(const Matrix& gradient, Matrix& out) const {
  out.setZero();
  for (Index k = 0; k < predictors(); ++k) {
    out.col(rate_of(k)) = gradient.col(k);
    if (response == Response::shares) out.col(reference_of(k)) -= gradient.col(k);
  }
}

}  // namespace smallarea
