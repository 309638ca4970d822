#include "smallarea/model/effect.hpp"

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

Effect::Effect(const EffectInputs& inputs) : size_(inputs.size), parameters_(inputs.parameters) {
  require(size_ > 0, "size must be positive");
}

bool Effect::has_correlation() const {
  return parameters_.size() > 1 || !std::ranges::all_of(parameters_, &Parameter::is_scale);
}

std::shared_ptr<Effect> make_effect(const std::string& kind, const EffectInputs& inputs) {
  require(registry<EffectMaker>().contains(kind),
          "the core has no effect of that kind: build it again");
  return registry<EffectMaker>().at(kind)(inputs);
}

MatrixSum::MatrixSum(Index size, std::span<const SparseMatrix> terms) {
  std::map<DesignMatrix::Entry, Vector> found;
  for (Index k = 0; k < std::ssize(terms); ++k) {
    require(terms[k].rows() == size && terms[k].cols() == size,
            "matrices must be square, and of the effect's size");
    for (Index column = 0; column < size; ++column) {
      for (SparseMatrix::InnerIterator a(terms[k], column); a && a.row() <= column; ++a) {
        found.try_emplace({a.row(), column}, Vector::Zero(std::ssize(terms))).first->second[k] =
            a.value();
      }
    }
  }
  values_.resize(std::ssize(found), std::ssize(terms));
  for (const auto& [entry, values] : found) {
    values_.row(std::ssize(entries_)) = values;
    entries_.push_back(entry);
  }
}

void MatrixSum::append(const std::vector<double>& weights, std::vector<double>& out) const {
  const std::size_t first = out.size();
  out.resize(first + entries_.size());
  add_columns(columns_of(values_), weights.data(), out.data() + first);
}

std::pair<Matrix, Matrix> conditionals(const Effect& effect, const Eigen::Ref<const Matrix>& values,
                                       const Matrix& parameters, Index count) {
  require(values.rows() == effect.size() && count >= 0 && count <= effect.size() &&
              parameters.rows() == std::ssize(effect.parameters()) &&
              parameters.cols() == values.cols(),
          "values and parameters must match the effect");
  const std::vector<DesignMatrix::Entry> entries = effect.precision_entries();
  Matrix mean = values.topRows(count);
  Matrix variance = Matrix::Zero(count, values.cols());
  std::vector<double> precision;
  Vector pull;
  for (Index draw = 0; draw < values.cols(); ++draw) {
    precision.clear();
    effect.append_precision(ParameterValues(parameters.col(draw).data(), parameters.rows()),
                            precision);
    quadratic_form(entries, precision, values.col(draw), pull);
    for (std::size_t k = 0; k < entries.size(); ++k) {
      const auto [row, column] = entries[k];
      if (row != column || row >= count) continue;
      variance(row, draw) = 1 / precision[k];
      mean(row, draw) -= pull[row] / precision[k];
    }
  }
  return {std::move(mean), std::move(variance)};
}

void Prior::validate_for(Index unknowns) const {
  Index columns = coefficient_mean.size();
  require(columns > 0, "coefficient_mean must not be empty");
  require(coefficient_precision.rows() == columns && coefficient_precision.cols() == columns,
          "coefficient_precision must match coefficient_mean");
  require(!horseshoe || horseshoe->columns.maxCoeff() < columns,
          "the horseshoe must shrink only coefficients");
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
  return std::ranges::any_of(effects, &Effect::has_correlation);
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
  if (horseshoe) {
    for (const Index j : horseshoe->columns) entries.emplace_back(j, j);
  }
  Index first = coefficient_mean.size();
  for (const auto& effect : effects) {
    for (const auto& [row, column] : effect->precision_entries()) {
      entries.emplace_back(first + row, first + column);
    }
    first += effect->size();
  }
  return entries;
}

double Prior::fill_precision(const double* h, double log_density, std::vector<double>& values,
                             const HorseshoeScales* scales) const {
  values.clear();
  for_upper_triangle(coefficient_precision,
                     [&](const auto& entry) { values.push_back(entry.value()); });
  if (horseshoe) {
    const Vector added = horseshoe->precisions(scales != nullptr ? *scales : horseshoe->typical);
    values.insert(values.end(), added.begin(), added.end());
  }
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
