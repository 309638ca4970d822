// Makes a `Family` from the density of one outcome, by compiling the loops over rows for it.
#pragma once

#include <concepts>

#include "smallarea/likelihoods/unit/family.hpp"
#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {

// The part of a log-density that depends on the predictor, and its derivative in that.
struct Term {
  double value;
  double slope;
};

// `information` is positive and about minus the second derivative; like `start`, it affects speed
// only. The constructor, `term` and `information` follow the rules of math/simd.hpp. A density with
// a dispersion also has `static Normaliser normaliser(const Vector& y, const Vector& amount)`.
template <class Type>
concept Density = requires(Type density, double sd, double y, double amount, double predictor) {
  Type(sd);
  { Type::kDispersion } -> std::convertible_to<Dispersion>;
  { Type::start(y, amount) } -> std::same_as<double>;
  { density.term(y, amount, predictor) } -> std::same_as<Term>;
  { density.information(y, amount, predictor) } -> std::same_as<double>;
};

template <Density Type>
class FamilyOf final : public Family {
 public:
  [[nodiscard]] Dispersion dispersion() const override { return Type::kDispersion; }

  [[nodiscard]] Normaliser normaliser(const Vector& y, const Vector& amount) const override {
    if constexpr (Type::kDispersion == Dispersion::none) {
      return [](double /*sd*/) { return 0.0; };
    } else {
      return Type::normaliser(y, amount);
    }
  }

  void start(OutcomeTile rows, double* predictor) const override {
    for (Index i = 0; i < rows.count; ++i) predictor[i] = Type::start(rows.y[i], rows.amount[i]);
  }

  double sum_terms(OutcomeTile rows, double sd, double* predictor) const override {
    return vector_sum(rows.count, [=, density = Type(sd)](Index i) {
      const Term term = density.term(rows.y[i], rows.amount[i], predictor[i]);
      predictor[i] = term.slope;
      return term.value;
    });
  }

  void each_term(OutcomeTile rows, const double* sd, const double* predictor, double* value,
                 double* slope) const override {
    vector_for(rows.count, [=](Index i) {
      const Term term = Type(sd[i]).term(rows.y[i], rows.amount[i], predictor[i]);
      value[i] = term.value;
      slope[i] = term.slope;
    });
  }

  void add_information(OutcomeTile rows, double sd, const double* predictor,
                       double* sum) const override {
    vector_for(rows.count, [=, density = Type(sd)](Index i) {
      sum[i] += density.information(rows.y[i], rows.amount[i], predictor[i]);
    });
  }
};

// A constant of this type gives the family its name when the library loads.
template <Density Type>
struct Registered {
  explicit Registered(const char* name) noexcept {
    register_family(name, std::make_unique<FamilyOf<Type>>());
  }
};

// The log of a mean, which for no event is that of half of one.
inline double log_of_mean(double y, double amount) { return std::log(y > 0 ? y : 0.5 / amount); }

}  // namespace smallarea
