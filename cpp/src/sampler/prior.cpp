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

Parameters Prior::parameters_after(Parameters first) const {
  for (const auto& effect : effects)
    first.insert(first.end(), effect->parameters().begin(), effect->parameters().end());
  return first;
}

bool Prior::has_correlation() const {
  return std::ranges::any_of(effects, [](const auto& effect) {
    const Parameters& parameters = effect->parameters();
    return parameters.size() > 1 || !std::ranges::all_of(parameters, &Parameter::is_scale);
  });
}

Vector Prior::prior_mean() const {
  Index unknowns = coefficient_mean.size();
  for (const auto& effect : effects) unknowns += effect->size();
  Vector mean = Vector::Zero(unknowns);
  mean.head(coefficient_mean.size()) = coefficient_mean;
  return mean;
}

std::vector<DesignMatrix::Entry> Prior::precision_entries() const {
  std::vector<DesignMatrix::Entry> entries;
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
    const std::vector<double> parameters = values_at(effect->parameters(), h);
    log_density += log_prior_at(effect->parameters(), h);
    if (!std::isfinite(log_density)) break;
    effect->append_precision(parameters, values);
    log_density += effect->log_root_determinant(parameters);
    h += std::ssize(effect->parameters());
  }
  return log_density;
}

}  // namespace smallarea
