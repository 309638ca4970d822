#include "smallarea/likelihoods/family_likelihood.hpp"

namespace smallarea {

FamilyLikelihood::FamilyLikelihood(const Family& family, Vector outcome, Vector amount,
                                   Parameters parameters)
    : family_(family),
      outcome_(std::move(outcome)),
      amount_(std::move(amount)),
      dispersion_(Vector::Ones(outcome_.size())) {
  require(amount_.size() == sites() && amount_.allFinite() && (amount_.array() > 0).all(),
          "amount must have one positive, finite value per outcome");
  require(outcome_.allFinite() && start().allFinite(), "outcome must be in the family's range");
  require_dispersion(family, parameters);
  this->parameters = std::move(parameters);
}

Vector FamilyLikelihood::start() const {
  Vector predictor(sites());
  family_.start({outcome_, amount_, {0, sites()}}, predictor.data());
  return predictor;
}

Vector FamilyLikelihood::information(const Vector& predictor) const {
  Vector sum = Vector::Zero(sites());
  family_.add_information({outcome_, amount_, {0, sites()}}, 1, predictor.data(), sum.data());
  return sum;
}

void FamilyLikelihood::evaluate(Span tile, const double* predictor, double* terms,
                                double* slope) const {
  family_.each_term({outcome_, amount_, tile}, dispersion_.data() + tile.first, predictor, terms,
                    slope);
}

std::shared_ptr<const Likelihood> FamilyLikelihood::select(const Indices& chosen) const {
  return std::make_shared<FamilyLikelihood>(family_, outcome_(chosen), amount_(chosen), parameters);
}

}  // namespace smallarea
