#include "smallarea/model/multivariate.hpp"

namespace smallarea {
namespace {

constexpr double kLkjShape = 2;
constexpr double kCoordinateStep = 1e-5;

// Returns where the partial correlations of a row start, after the sds.
Index first_partial(Index row) { return row * (row - 1) / 2; }

// Groups are numbered by length, since sums over runs of equal length are the quickest.
Indices number_groups(const OutcomeModel& model, const OutcomeLevel& level) {
  const Index rows = level.size.rows();
  level.areas.validate(rows);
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
  require(level.likelihood && level.likelihood->observations() == level.observed_area.size() &&
              level.observed_rate.size() == level.observed_area.size() &&
              all_below(level.observed_area, level.areas.areas) &&
              all_below(level.observed_rate, model.rate_count()),
          "each of the likelihood's groups must have an area and a rate");
  require(level.likelihood->parameters.empty(),
          "a multivariate model cannot have a likelihood with parameters");
  Indices lengths = Indices::Zero(level.areas.areas);
  for (const Index area : level.areas.area) ++lengths[area];
  require(model.response != Response::predictor || lengths.maxCoeff() == 1, "rows must be groups");
  Indices order = first_indices(lengths.size());
  std::ranges::stable_sort(std::span(order.data(), order.size()), {},
                           [&](Index area) { return lengths[area]; });
  Indices group(lengths.size());
  group(order) = first_indices(order.size()).array() - (lengths.array() == 0).count();
  require(all_below(group(level.observed_area), group.size()), "an observed area must have rows");
  return group;
}

Indices rows_per_group(const Indices& group_of_area, const Indices& area) {
  Indices lengths = Indices::Zero(group_of_area.maxCoeff() + 1);
  for (const Index each : area) ++lengths[group_of_area[each]];
  return lengths;
}

}  // namespace

OutcomeCovariance::OutcomeCovariance(Index outcomes, std::vector<ScalePrior> priors,
                                     std::vector<std::optional<WishartPrior>> wisharts)
    : outcomes_(outcomes), priors_(std::move(priors)), wisharts_(std::move(wisharts)) {
  require(outcomes > 0 && size() > 0 && size() % outcomes == 0, "priors must cover whole periods");
  wisharts_.resize(periods());
  for (const auto& each : wisharts_) {
    require(!each || (each->scale.rows() == outcomes && each->scale.cols() == outcomes),
            "scale must have a row and a column per outcome");
  }
}

std::vector<Index> OutcomeCovariance::sd_coordinates() const {
  std::vector<Index> found(size());
  for (Index k = 0; k < size(); ++k) found[k] = k / outcomes_ * per_period() + k % outcomes_;
  return found;
}

Vector OutcomeCovariance::start() const {
  Vector h = Vector::Zero(coordinate_count());
  for (const Index j : sd_coordinates()) h[j] = -1;
  return h;
}

double OutcomeCovariance::root_row(Index period, Index row, const double* h, Vector& out) const {
  const ScalePrior& prior = priors_[period * outcomes_ + row];
  double log_density = prior.log_density(h[row]);
  double left = prior.value(h[row]);
  double shape = kLkjShape;
  if (const auto& wishart = wisharts_[period]) {
    // The determinant is the correlations' times each sd squared, and the Jacobian has each sd to
    // the power of the number of outcomes.
    shape = 1 - (wishart->degrees + static_cast<double>(outcomes_) + 1) / 2;
    log_density -= (wishart->degrees + 1) * std::log(left);
  }
  out.setZero(outcomes_);
  for (Index column = 0; column < row; ++column) {
    const double coordinate = h[outcomes_ + first_partial(row) + column];
    const double cosh = std::cosh(coordinate);
    out[column] = left * std::tanh(coordinate);
    left /= cosh;
    log_density -= (2 * shape + static_cast<double>(outcomes_ - 2 - column)) * std::log(cosh);
  }
  out[row] = left;
  return log_density;
}

double OutcomeCovariance::trace_term(Index period, const double* h, Matrix* gradient) const {
  const auto& wishart = wisharts_[period];
  if (gradient != nullptr) gradient->setZero(outcomes_, outcomes_);
  if (!wishart || wishart->scale.isZero(0)) return 0;
  Matrix inverse = Matrix::Identity(outcomes_, outcomes_);
  Vector values;
  for (Index row = 0; row < outcomes_; ++row) {
    root_row(period, row, h, values);
    for (Index k = 0; k < row; ++k) inverse.row(row) -= values[k] * inverse.row(k);
    inverse.row(row) /= values[row];
  }
  const Matrix half = inverse.lazyProduct(wishart->scale);
  const Matrix whitened = half.lazyProduct(inverse.transpose());
  if (gradient != nullptr) *gradient = inverse.transpose().lazyProduct(whitened);
  return -whitened.trace() / 2;
}

double OutcomeCovariance::root(const double* h, Matrix& lower) const {
  lower.setZero(size(), size());
  Vector values;
  double log_density = 0;
  for (Index period = 0; period < periods(); ++period, h += per_period()) {
    log_density += trace_term(period, h, nullptr);
    for (Index row = 0; row < outcomes_; ++row) {
      log_density += root_row(period, row, h, values);
      for (Index later = period; later < periods(); ++later) {
        lower.row(later * outcomes_ + row).segment(period * outcomes_, outcomes_) = values;
      }
    }
  }
  return log_density;
}

// Central differences serve here: each coordinate moves one row, and errors affect only speed.
void OutcomeCovariance::pull_back(const double* h, const Matrix& root_gradient, double* out) const {
  Vector values;
  Vector gradient(outcomes_);
  Matrix of_trace;
  for (Index period = 0; period < periods(); ++period, h += per_period(), out += per_period()) {
    Vector moved = Eigen::Map<const Vector>(h, per_period());
    trace_term(period, h, &of_trace);
    for (Index row = 0; row < outcomes_; ++row) {
      gradient = of_trace.row(row).transpose();
      for (Index later = period; later < periods(); ++later) {
        gradient +=
            root_gradient.row(later * outcomes_ + row).segment(period * outcomes_, outcomes_);
      }
      for (Index column = 0; column <= row; ++column) {
        const Index j = column == row ? row : outcomes_ + first_partial(row) + column;
        out[j] = 0;
        for (const double step : {-kCoordinateStep, kCoordinateStep}) {
          moved[j] = h[j] + step;
          const double log_density = root_row(period, row, moved.data(), values);
          out[j] += (log_density + gradient.dot(values)) / (2 * step);
        }
        moved[j] = h[j];
      }
    }
  }
}

double OutcomeCovariance::prior_curvature(const double* h, Index j) const {
  constexpr double step = 0.01;
  Matrix lower;
  Vector moved = Eigen::Map<const Vector>(h, coordinate_count());
  double drop = 2 * root(h, lower);
  for (const double shift : {-step, step}) {
    moved[j] = h[j] + shift;
    drop -= root(moved.data(), lower);
  }
  return drop / (step * step);
}

void OutcomeCovariance::report(const double* h, double* out) const {
  std::vector<Vector> rows(outcomes_);
  for (Index period = 0; period < periods(); ++period, h += per_period(), out += per_period()) {
    for (Index row = 0; row < outcomes_; ++row) {
      root_row(period, row, h, rows[row]);
      out[row] = rows[row].norm();
      for (Index column = 0; column < row; ++column) {
        out[outcomes_ + first_partial(row) + column] =
            rows[row].dot(rows[column]) / (out[row] * out[column]);
      }
    }
  }
}

OutcomeGroups::OutcomeGroups(const OutcomeModel& model, const OutcomeLevel& level)
    : covariance(model.covariance),
      response(model.response),
      coefficient_count(model.prior.coefficient_mean.size()),
      likelihood(level.likelihood),
      group_of_area(number_groups(model, level)),
      segments(rows_per_group(group_of_area, level.areas.area)),
      row(first_indices(rows())),
      observed(group_of_area(level.observed_area) + padded_groups(count()) * level.observed_rate) {
  std::ranges::stable_sort(std::span(row.data(), row.size()), {},
                           [&](Index each) { return group_of_area[level.areas.area[each]]; });
  for (const SparseMatrix& design : model.designs) {
    designs.emplace_back(design_matrices.emplace_back(rows_of(design, row)));
  }
  share = level.size(row, Eigen::all);
  for (Index group = 0; group < count(); ++group) {
    for (Index rate = 0; rate < share.cols(); ++rate) {
      auto part = share.col(rate).segment(segments.rows(group).first, segments.rows(group).count);
      if (part.sum() == 0) part.setOnes();  // it is not observed, but its log must be finite
      part /= part.sum();
    }
  }
}

Matrix OutcomeGroups::by_group(Index columns) const {
  return Matrix::Zero(padded_groups(count()), columns);
}

Index OutcomeGroups::rate_of(Index predictor) const {
  return predictor + (response == Response::shares ? predictor / covariance.outcomes() : 0);
}

Index OutcomeGroups::reference_of(Index predictor) const {
  return rate_of(predictor - predictor % covariance.outcomes()) + covariance.outcomes();
}

void OutcomeGroups::place(const Matrix& predictor, GroupRates& out) const {
  if (out.of_rows.size() == 0)
    out = {share, by_group(share.cols()), by_group(share.cols()), Vector(count()),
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

void OutcomeGroups::pull_back(GroupRates& rates, const Matrix& gradient, Matrix& out) const {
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

void OutcomeGroups::coordinates(const Matrix& log_mean, Matrix& out) const {
  out.resize(log_mean.rows(), predictors());
  for (Index k = 0; k < predictors(); ++k) {
    out.col(k) = log_mean.col(rate_of(k));
    if (response == Response::shares) out.col(k) -= log_mean.col(reference_of(k));
  }
}

void OutcomeGroups::pull_back_coordinates(const Matrix& gradient, Matrix& out) const {
  out.setZero();
  for (Index k = 0; k < predictors(); ++k) {
    out.col(rate_of(k)) = gradient.col(k);
    if (response == Response::shares) out.col(reference_of(k)) -= gradient.col(k);
  }
}

}  // namespace smallarea
