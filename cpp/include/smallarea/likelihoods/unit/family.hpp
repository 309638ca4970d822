// The interface of a distribution of one outcome, given its linear predictor and a dispersion that
// reads like an sd. An outcome is a mean over its `amount`: of trials, of exposure or of like
// units.
//
// Each is one file in src/likelihoods/families, written with `density.hpp`.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "smallarea/effects/parameter.hpp"
#include "smallarea/math/types.hpp"

namespace smallarea {

// How the dispersion enters the terms.
enum class Dispersion : std::uint8_t {
  none,
  quadratic,  // they are a parabola in the predictor, over sd^2
  factor,     // they are any function of it, over sd^2
  general
};

// Of the dispersion: the part of all rows' log-likelihood that depends on it and on no predictor.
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
  // A predictor near each row's own outcome.
  virtual void start(OutcomeTile rows, double* predictor) const = 0;
  // Returns the sum of the terms, and replaces each predictor by its slope. The power applies here
  // and in `add_information`.
  virtual double sum_terms(OutcomeTile rows, double sd, double* predictor) const = 0;
  // With a dispersion for each row.
  virtual void each_term(OutcomeTile rows, const double* sd, const double* predictor, double* value,
                         double* slope) const = 0;
  virtual void add_information(OutcomeTile rows, double sd, const double* predictor,
                               double* sum) const = 0;
};

// Returns a family's dispersion, which is one unless the likelihood has a parameter for it.
inline double dispersion_in(ParameterValues values) { return values.empty() ? 1 : values[0]; }
// Checks that the only parameter, if there is any, can be the family's dispersion.
void require_dispersion(const Family& family, const Parameters& parameters);

void register_family(const std::string& name, std::unique_ptr<const Family> family);
const Family& family_named(const std::string& name);

}  // namespace smallarea
