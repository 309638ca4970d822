#include "smallarea/sampler/latent_model.hpp"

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

void LatentModel::validate() const {
  require(likelihood && likelihood->sites() > 0, "likelihood must have at least one site");
  require(design.rows() == likelihood->sites(), "design must have one row per site");
  validate_columns();
}

void LatentModel::validate_columns() const {
  Index columns = coefficient_mean.size();
  require(columns > 0, "coefficient_mean must not be empty");
  require(coefficient_precision.rows() == columns && coefficient_precision.cols() == columns,
          "coefficient_precision must match coefficient_mean");
  for (const auto& effect : effects) {
    require(effect != nullptr, "effects must not be null");
    columns += effect->size();
  }
  require(design.cols() == columns, "design must have one column per coefficient and effect");
}

Index LatentModel::hyperparameter_count() const {
  Index count = 1;
  for (const auto& effect : effects) count += effect->hyperparameter_count();
  return count;
}

void LatentModel::report_hyperparameters(const Vector& h, double* out) const {
  out[0] = site_sd(h);
  Index next = 1;
  for (const auto& effect : effects) {
    effect->report(h.data() + next, out + next);
    next += effect->hyperparameter_count();
  }
}

Vector LatentModel::prior_mean() const {
  Vector mean = Vector::Zero(design.cols());
  mean.head(coefficient_mean.size()) = coefficient_mean;
  return mean;
}

std::vector<Design::Entry> LatentModel::precision_entries() const {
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

double LatentModel::fill_precision(const Vector& h, std::vector<double>& values) const {
  values.clear();
  for_upper_triangle(coefficient_precision,
                     [&](const auto& entry) { values.push_back(entry.value()); });
  double log_density = site_prior.log_density(h[0]);
  Index next = 1;
  for (const auto& effect : effects) {
    log_density += effect->append_precision(h.data() + next, values);
    next += effect->hyperparameter_count();
  }
  return log_density;
}

LatentModel LatentModel::select(const Indices& chosen) const {
  LatentModel selected = *this;
  selected.likelihood = likelihood->select(chosen);
  selected.design = rows_of(design, chosen);
  return selected;
}

}  // namespace smallarea
