#include "smallarea/effects/effect.hpp"

#include <algorithm>
#include <map>

#include "smallarea/math/products.hpp"

namespace smallarea {
namespace {

// The table is made on first use, since the effects register in no set order.
auto& effect_makers() {
  static std::map<std::string, EffectMaker> known;
  return known;
}

}  // namespace

Effect::Effect(const EffectInputs& inputs) : size_(inputs.size), parameters_(inputs.parameters) {
  require(size_ > 0, "size must be positive");
}

void register_effect(const std::string& kind, EffectMaker maker) {
  effect_makers().emplace(kind, maker);
}

std::shared_ptr<Effect> make_effect(const std::string& kind, const EffectInputs& inputs) {
  require(effect_makers().contains(kind), "the core has no effect of that kind: build it again");
  return effect_makers().at(kind)(inputs);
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

Conditionals conditionals(const Effect& effect, const Eigen::Ref<const Matrix>& values,
                          const Matrix& parameters, Index count) {
  require(values.rows() == effect.size() && count >= 0 && count <= effect.size() &&
              parameters.rows() == std::ssize(effect.parameters()) &&
              parameters.cols() == values.cols(),
          "values and parameters must match the effect");
  const std::vector<DesignMatrix::Entry> entries = effect.precision_entries();
  Conditionals found{values.topRows(count), Matrix::Zero(count, values.cols())};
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
      found.variance(row, draw) = 1 / precision[k];
      found.mean(row, draw) -= pull[row] / precision[k];
    }
  }
  return found;
}

}  // namespace smallarea
