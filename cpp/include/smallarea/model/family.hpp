// A family is the distribution of one outcome, given its linear predictor and a dispersion that
// reads like an sd. An outcome is a mean over its `amount`: of trials, of exposure or of like
// units.
//
// Each family is one file in src/model/families, which registers a `Density` by name.
#pragma once

#include <cmath>
#include <functional>
#include <memory>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/logarithms.hpp"
#include "smallarea/math/simd.hpp"
#include "smallarea/model/parameter.hpp"

namespace smallarea {

// This says how the dispersion enters the terms.
enum class Dispersion : std::uint8_t {
  none,
  quadratic,  // they are a parabola in the predictor, over sd^2
  factor,     // they are any function of it, over sd^2
  general
};

// Given the dispersion, it returns the part of all rows' log-likelihood that involves no predictor.
using Normaliser = std::function<double(double)>;

struct OutcomeTile {
  OutcomeTile(const Vector& outcome, const Vector& amount, Span tile, const double* power = nullptr)
      : count(tile.count),
        y(outcome.data() + tile.first),
        amount(amount.data() + tile.first),
        power(power != nullptr ? power + tile.first : nullptr) {}

  Index count;
  const double* y;
  const double* amount;
  const double* power;  // the exponent of each row's density, or null where all are one
};

class Family {
 public:
  virtual ~Family() = default;

  [[nodiscard]] virtual Dispersion dispersion() const = 0;
  [[nodiscard]] virtual Normaliser normaliser(const Vector& y, const Vector& amount,
                                              const Vector& power) const = 0;
  // Writes a predictor near each row's own outcome.
  virtual void start(OutcomeTile rows, double* predictor) const = 0;
  // Returns the sum of the terms, and replaces each predictor by its slope. The power applies here
  // and in `add_information`.
  virtual double sum_terms(OutcomeTile rows, double sd, double* predictor) const = 0;
  // Writes each term and its slope, with a dispersion for each row.
  virtual void each_term(OutcomeTile rows, const double* sd, const double* predictor, double* value,
                         double* slope) const = 0;
  virtual void add_information(OutcomeTile rows, double sd, const double* predictor,
                               double* sum) const = 0;
};

// Returns a family's dispersion, which is one unless the likelihood has a parameter for it.
inline double dispersion_in(ParameterValues values) { return values.empty() ? 1 : values[0]; }
// Checks that the only parameter, if there is any, can be the family's dispersion.
inline void require_dispersion(const Family& family, const Parameters& parameters) {
  const bool has_one = family.dispersion() != Dispersion::none;
  require(parameters.empty() || (has_one && parameters.size() == 1 && parameters[0].is_scale()),
          "the only parameter must be the dispersion, of a family that has one");
}

inline const Family& family_named(const std::string& name) {
  const auto& known = registry<std::unique_ptr<const Family>>();
  require(known.contains(name), "the core has no family of that name: build it again");
  return *known.at(name);
}

// The part of a log-density that depends on the predictor, and its derivative in that.
struct Term {
  double value;
  double slope;
};

// `information` is positive and about minus the second derivative; like `start`, it affects speed
// only. The constructor, `term` and `information` follow the rules of math/simd.hpp. A density with
// a dispersion also has a static `Normaliser normaliser(y, amount, power)` of three vectors, in
// which each row's part is multiplied by its power.
template <class Type>
concept Density = requires(Type density, double sd, double y, double amount, double predictor) {
  Type(sd);
  { Type::kDispersion } -> std::convertible_to<Dispersion>;
  { Type::start(y, amount) } -> std::same_as<double>;
  { density.term(y, amount, predictor) } -> std::same_as<Term>;
  { density.information(y, amount, predictor) } -> std::same_as<double>;
};

// Makes a `Family` from the density of one outcome, by compiling the loops over rows for it.
template <Density Type>
class FamilyOf final : public Family {
 public:
  [[nodiscard]] Dispersion dispersion() const override { return Type::kDispersion; }

  [[nodiscard]] Normaliser normaliser(const Vector& y, const Vector& amount,
                                      const Vector& power) const override {
    if constexpr (Type::kDispersion == Dispersion::none) {
      return [](double /*sd*/) { return 0.0; };
    } else {
      return Type::normaliser(y, amount, power);
    }
  }

  void start(OutcomeTile rows, double* predictor) const override {
    for (Index i = 0; i < rows.count; ++i) predictor[i] = Type::start(rows.y[i], rows.amount[i]);
  }

  double sum_terms(OutcomeTile rows, double sd, double* predictor) const override {
    return with_power(rows, [&](auto power) {
      return vector_sum(rows.count, [=, density = Type(sd)](Index i) {
        const Term term = density.term(rows.y[i], rows.amount[i], predictor[i]);
        predictor[i] = power(i) * term.slope;
        return power(i) * term.value;
      });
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
    with_power(rows, [&](auto power) {
      vector_for(rows.count, [=, density = Type(sd)](Index i) {
        sum[i] += power(i) * density.information(rows.y[i], rows.amount[i], predictor[i]);
      });
    });
  }

 private:
  // Compiles the loop twice, so that rows without a power do not pay for one.
  template <class Loop>
  static auto with_power(OutcomeTile rows, Loop loop) {
    if (rows.power == nullptr) return loop([](Index /*i*/) { return 1.0; });
    return loop([power = rows.power](Index i) { return power[i]; });
  }
};

// A constant of this type gives the family its name when the library loads.
template <Density Type>
struct Registered {
  explicit Registered(const char* name) noexcept {
    registry<std::unique_ptr<const Family>>().emplace(name, std::make_unique<FamilyOf<Type>>());
  }
};

// Returns the log of a mean. A zero counts as half an event in a slightly larger amount, so that a
// share stays below one half however small its amount is.
inline double log_of_mean(double y, double amount) {
  return std::log(y > 0 ? y : 0.5 / (amount + 1));
}

}  // namespace smallarea
