#include "smallarea/sampler/prior.hpp"

#include <algorithm>
#include <cmath>

namespace smallarea {
namespace {

template <class Visitor>
void for_upper_triangle(const SparseMatrix& matrix, Visitor visitor) {
  for (Index column = 0; column < matrix.cols(); ++column) {
    for (SparseMatrix::InnerIterator entry(matrix, column); entry; ++entry) {
      if (entry.row() <= column) visitor(entry);
    }
  }
}

}  // namespace

void Prior::validate_for(Index unknowns) const {
  Index columns = coefficient_mean.size();
  require(columns > 0, "coefficient_mean must not be empty");
  require(coefficient_precision.rows() == columns && coefficient_precision.cols() == columns,
          "coefficient_precision must match coefficient_mean");
  for (const auto& effect : effects) {
    require(effect != nullptr, "effects must not be null");
    columns += effect->size();
  }
  require(unknowns == columns, "design must have one column per coefficient and effect");
}

Index Prior::effect_hyperparameter_count() const {
  Index count = 0;
  for (const auto& effect : effects) count += effect->hyperparameter_count();
  return count;
}

bool Prior::has_correlation() const {
  return std::ranges::any_of(effects,
                             [](const auto& effect) { return effect->hyperparameter_count() > 1; });
}

void Prior::report_effects(const double* h, double* out) const {
  Index next = 0;
  for (const auto& effect : effects) {
    std::copy_n(effect->parameters(h + next).begin(), effect->hyperparameter_count(), out + next);
    next += effect->hyperparameter_count();
  }
}

Vector Prior::prior_mean() const {
  Index unknowns = coefficient_mean.size();
  for (const auto& effect : effects) unknowns += effect->size();
  Vector mean = Vector::Zero(unknowns);
  mean.head(coefficient_mean.size()) = coefficient_mean;
  return mean;
}

std::vector<Design::Entry> Prior::precision_entries() const {
  std::vector<Design::Entry> entries;
  for_upper_triangle(coefficient_precision,
                     [&](const auto& entry) { entries.emplace_back(entry.row(), entry.col()); });
  Index first = coefficient_mean.size();
  for (const auto& effect : effects) {
    for (const auto& [row, column] : effect->precision_entries()) {
      entries.emplace_back(first + row, first + column);
    }
    first += effect->size();
  }
  return entries;
}

double Prior::fill_precision(const double* h, double log_density,
                             std::vector<double>& values) const {
  values.clear();
  for_upper_triangle(coefficient_precision,
                     [&](const auto& entry) { values.push_back(entry.value()); });
  for (const auto& effect : effects) {
    const EffectParameters parameters = effect->parameters(h);
    log_density += effect->log_prior(h);
    if (!std::isfinite(log_density)) break;
    effect->append_precision(parameters, values);
    log_density += effect->log_root_determinant(parameters);
    h += effect->hyperparameter_count();
  }
  return log_density;
}

}  // namespace smallarea
