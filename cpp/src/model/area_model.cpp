#include "smallarea/model/area_model.hpp"

#include <Eigen/Cholesky>

#include "smallarea/math/elementary.hpp"

namespace smallarea {
namespace {

// The sampling variance over the dispersion, and its derivative in the value.
struct VarianceShape {
  double size;
  double slope;
};

template <class LinkType>
VarianceShape variance_shape(double value, double inverse_dispersion, bool squared) {
  const double spread = LinkType::spread(value);
  const double size = spread * (squared ? spread : 1);
  const double slope = LinkType::spread_slope(value) * (squared ? 2 * spread : 1);
  const double count_floor = 1 / (2 * std::numbers::pi * inverse_dispersion);
  const double floor = squared ? 1e-300 : count_floor;
  return {lane::at_least(size, floor), size < floor ? 0 : slope};
}

template <class LinkType, bool Squared>
void evaluate_value_dependent(Index count, const double* direct, const double* inverse_dispersion,
                              const double* predictor, double* terms, double* slope) {
  vector_for(count, [=](Index i) {
    const double value = LinkType::value(predictor[i]);
    const auto shape = variance_shape<LinkType>(value, inverse_dispersion[i], Squared);
    const double inverse_shape = 1 / shape.size;
    const double score = (direct[i] - value) * inverse_dispersion[i] * inverse_shape;
    const double misfit = score * (direct[i] - value);
    terms[i] = -(misfit + lane::log(shape.size * inverse_dispersion[i])) / 2;
    slope[i] = LinkType::slope(value) * (score + (misfit - 1) * shape.slope * inverse_shape / 2);
  });
}

// A block can be of any length, so each thread keeps a buffer that only grows.
double* scratch_for(Index count) {
  thread_local Vector scratch;
  if (scratch.size() < count) scratch.resize(count);
  return scratch.data();
}

// A family's own normaliser takes an amount as so many like units. Where the dispersion divides the
// terms, a mean over that amount is instead one unit with a smaller dispersion.
Normaliser normaliser_of_means(const Family& family, const Vector& outcome, const Vector& amount) {
  if (family.dispersion() == Dispersion::general)
    return family.normaliser(outcome, amount, Vector::Ones(outcome.size()));
  const Vector one = Vector::Ones(1);
  auto rows = std::make_shared<std::vector<std::pair<Normaliser, double>>>();
  for (Index i = 0; i < outcome.size(); ++i) {
    rows->emplace_back(family.normaliser(outcome.segment(i, 1), one, one), std::sqrt(amount[i]));
  }
  return [rows](double sd) {
    double sum = 0;
    for (const auto& [normaliser, root_amount] : *rows) sum += normaliser(sd / root_amount);
    return sum;
  };
}

}  // namespace

void Likelihood::accept_in_turn(Span tile, const double* proposal, const double* threshold,
                                double* predictor) const {
  require(tile.count <= kTileRows, "a tile of independent observations is too long");
  std::array<double, 3 * kTileRows> scratch;
  double* before = scratch.data();
  double* after = before + kTileRows;
  double* unused_slope = after + kTileRows;
  evaluate(tile, predictor, before, unused_slope);
  evaluate(tile, proposal, after, unused_slope);
  vector_for(tile.count, [=](Index i) {
    predictor[i] = lane::choose(after[i] - before[i] > threshold[i], proposal[i], predictor[i]);
  });
}

void LatentModel::validate() const {
  require(likelihood && likelihood->observations() > 0,
          "likelihood must have at least one observation");
  require(design.rows() == likelihood->observations(), "design must have one row per observation");
  validate_for(design.cols());
  if (area_effect && area_effect->scale) {
    const Vector& scale = *area_effect->scale;
    require(scale.size() == design.rows() && scale.allFinite() && scale.minCoeff() > 0,
            "the area effect's scale must have one positive, finite value per row");
    require(likelihood->error_correlation() == nullptr,
            "the area effect can have a scale only where the errors are independent");
  }
  require(tails() == nullptr || (tails()->bound > 0 && area_effect && !area_effect->scale),
          "Student effects need a positive bound, and take no known scale");
  require(hyperparameter_count() > area_coordinate(),
          "without an area effect there must be an effect");
}

Parameters LatentModel::parameters() const {
  Parameters first = likelihood ? likelihood->parameters : Parameters{};
  if (area_effect) first.push_back(area_effect->parameter);
  if (tails() != nullptr) first.push_back(tails()->excess_degrees);
  return parameters_after(std::move(first));
}

double LatentModel::area_sd(const Vector& h) const {
  const double* own = h.data() + area_coordinate();
  if (area_effect) return area_effect->parameter.value(*own);
  return effects[0]->area_sd(values_at(effects[0]->parameters(), own));
}

std::optional<MixingScale> LatentModel::mixing_scale(const Vector& h) const {
  if (tails() == nullptr) return std::nullopt;
  return MixingScale(*tails(), area_sd(h), tails()->excess_degrees.value(h[area_coordinate() + 1]));
}

LatentModel LatentModel::select(const Indices& chosen) const {
  LatentModel selected = *this;
  selected.likelihood = likelihood->select(chosen);
  selected.design = rows_of(design, chosen);
  if (area_effect && area_effect->scale) {
    selected.area_effect = {area_effect->parameter, Vector((*area_effect->scale)(chosen))};
  }
  return selected;
}

AreaLikelihood::AreaLikelihood(Link link, Vector direct, const Vector& dispersion, int power)
    : link_(link),
      direct_(std::move(direct)),
      inverse_dispersion_(dispersion.cwiseInverse()),
      power_(power) {
  require(dispersion.size() == direct_.size(), "dispersion must have one value per estimate");
  require(direct_.allFinite(), "direct must be finite");
  require(
      (dispersion.array() > 0).all() && dispersion.allFinite() && inverse_dispersion_.allFinite(),
      "dispersion must be positive and finite");
  require(power >= 0 && power <= 2, "power must be 0, 1 or 2");
  require(power == 0 || link != Link::identity, "power must be 0 under the identity link");
}

Vector AreaLikelihood::start() const {
  Vector predictor(observations());
  with_link(link_, [&]<class LinkType>(LinkType) {
    for (Index i = 0; i < observations(); ++i) {
      // The resolution is the smallest value that the estimate can tell from zero.
      const double dispersion = 1 / inverse_dispersion_[i];
      double resolution = std::sqrt(dispersion);
      if (power_ == 1) resolution = dispersion;
      if (power_ == 2) resolution = std::abs(direct_[i]);
      predictor[i] = LinkType::start(direct_[i], resolution);
    }
  });
  return predictor;
}

Vector AreaLikelihood::information(const Vector& predictor) const {
  Vector out = inverse_dispersion_;
  with_link(link_, [&]<class LinkType>(LinkType) {
    for (Index i = 0; i < observations(); ++i) {
      const double value = LinkType::value(predictor[i]);
      if (power_ > 0) out[i] /= variance_shape<LinkType>(value, out[i], power_ == 2).size;
      out[i] *= lane::square(LinkType::slope(value));
    }
  });
  return out;
}

void AreaLikelihood::evaluate(Span tile, const double* predictor, double* terms,
                              double* slope) const {
  const double* direct = direct_.data() + tile.first;
  const double* precision = inverse_dispersion_.data() + tile.first;
  with_link(link_, [&]<class LinkType>(LinkType) {
    if (power_ > 0) {
      const auto kernel = power_ == 2 ? evaluate_value_dependent<LinkType, true>
                                      : evaluate_value_dependent<LinkType, false>;
      kernel(tile.count, direct, precision, predictor, terms, slope);
      return;
    }
    vector_for(tile.count, [=](Index i) {
      const double value = LinkType::value(predictor[i]);
      const double error = direct[i] - value;
      const double score = error * precision[i];
      terms[i] = -score * error / 2;
      slope[i] = score * LinkType::slope(value);
    });
  });
}

void AreaLikelihood::standardise(Span tile, const double* predictor, double* error,
                                 double* error_slope) const {
  const double* direct = direct_.data() + tile.first;
  const double* precision = inverse_dispersion_.data() + tile.first;
  with_link(link_, [&]<class LinkType>(LinkType) {
    vector_for(tile.count, [=](Index i) {
      const double value = LinkType::value(predictor[i]);
      const double inverse_se = std::sqrt(precision[i]);
      error[i] = (direct[i] - value) * inverse_se;
      error_slope[i] = LinkType::slope(value) * inverse_se;
    });
  });
}

std::shared_ptr<const Likelihood> AreaLikelihood::select(const Indices& chosen) const {
  return std::make_shared<AreaLikelihood>(link_, direct_(chosen),
                                          inverse_dispersion_(chosen).cwiseInverse(), power_);
}

CorrelatedAreaLikelihood::CorrelatedAreaLikelihood(Link link, Vector direct, const Vector& variance,
                                                   const std::vector<Matrix>& correlations)
    : AreaLikelihood(link, std::move(direct), variance, 0) {
  for (const Matrix& block : correlations) {
    correlation_.append(block);
    const Eigen::LLT<Matrix> cholesky(block);
    require(cholesky.info() == Eigen::Success, "correlations must be positive definite");
    inverse_correlation_.append(cholesky.solve(Matrix::Identity(block.rows(), block.rows())));
  }
  require(correlation_.rows() == variance.size(), "correlations must cover every estimate");
}

// With standardised errors e and correlation R, the log-likelihood is -e' R^-1 e / 2.
void CorrelatedAreaLikelihood::evaluate(Span tile, const double* predictor, double* terms,
                                        double* slope) const {
  double* score = scratch_for(tile.count);
  standardise(tile, predictor, terms, slope);
  inverse_correlation_.multiply(tile, terms, score);
  vector_for(tile.count, [=](Index i) {
    terms[i] *= -score[i] / 2;
    slope[i] *= score[i];
  });
}

void CorrelatedAreaLikelihood::accept_in_turn(Span tile, const double* proposal,
                                              const double* threshold, double* predictor) const {
  double* error = scratch_for(3 * tile.count);
  double* proposed_error = error + tile.count;
  double* score = proposed_error + tile.count;
  standardise(tile, predictor, error, score);
  standardise(tile, proposal, proposed_error, score);
  inverse_correlation_.multiply(tile, error, score);
  for (const auto& [first, inverse] : inverse_correlation_.blocks(tile)) {
    const Index offset = first - tile.first;
    for (Index j = 0; j < inverse.rows(); ++j) {
      const Index i = offset + j;
      const double change = proposed_error[i] - error[i];
      if (!(-change * (score[i] + change * inverse(j, j) / 2) > threshold[i])) continue;
      predictor[i] = proposal[i];
      const double* column = inverse.col(j).data();
      vector_for(inverse.rows(), [=](Index k) { score[offset + k] += change * column[k]; });
    }
  }
}

FamilyLikelihood::FamilyLikelihood(const Family& family, Vector outcome, Vector amount,
                                   Vector dispersion, Parameters parameters)
    : family_(family),
      outcome_(std::move(outcome)),
      amount_(std::move(amount)),
      dispersion_(std::move(dispersion)) {
  require(amount_.size() == observations() && dispersion_.size() == observations(),
          "amount and dispersion must have one value per outcome");
  require_dispersion(family, parameters);
  if (!parameters.empty()) normaliser_ = normaliser_of_means(family, outcome_, amount_);
  this->parameters = std::move(parameters);
}

Vector FamilyLikelihood::start() const {
  Vector predictor(observations());
  family_.start({outcome_, amount_, {0, observations()}}, predictor.data());
  return predictor;
}

Vector FamilyLikelihood::information(const Vector& predictor) const {
  Vector sum = Vector::Zero(observations());
  // Rows that share a dispersion are taken together.
  for (Span run; run.end() < observations();) {
    run = {run.end(), 1};
    while (run.end() < observations() && dispersion_[run.end()] == dispersion_[run.first])
      ++run.count;
    family_.add_information({outcome_, amount_, run}, dispersion_[run.first], &predictor[run.first],
                            &sum[run.first]);
  }
  return sum;
}

void FamilyLikelihood::evaluate(Span tile, const double* predictor, double* terms,
                                double* slope) const {
  family_.each_term({outcome_, amount_, tile}, dispersion_.data() + tile.first, predictor, terms,
                    slope);
}

std::shared_ptr<const Likelihood> FamilyLikelihood::select(const Indices& chosen) const {
  return std::make_shared<FamilyLikelihood>(family_, outcome_(chosen), amount_(chosen),
                                            dispersion_(chosen), parameters);
}

std::shared_ptr<const Likelihood> FamilyLikelihood::at(ParameterValues values) const {
  auto copy = std::make_shared<FamilyLikelihood>(*this);
  copy->dispersion_.setConstant(dispersion_in(values));
  return copy;
}

}  // namespace smallarea
