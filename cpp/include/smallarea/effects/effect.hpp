// The interface of a random effect u ~ N(0, Q(h)^-1), with hyperparameters h on the real line.
#pragma once

#include <array>
#include <vector>

#include "smallarea/math/design.hpp"
#include "smallarea/math/types.hpp"

namespace smallarea {

inline std::vector<Design::Entry> diagonal_entries(Index size) {
  std::vector<Design::Entry> entries;
  entries.reserve(size);
  for (Index j = 0; j < size; ++j) entries.emplace_back(j, j);
  return entries;
}

// The hyperparameters as users read them: a standard deviation, and perhaps a correlation.
using EffectParameters = std::array<double, 2>;

class Effect {
 public:
  virtual ~Effect() = default;
  [[nodiscard]] virtual Index size() const = 0;
  [[nodiscard]] virtual Index hyperparameter_count() const = 0;
  [[nodiscard]] virtual EffectParameters parameters(const double* h) const = 0;
  // This and the determinant are up to constants.
  [[nodiscard]] virtual double log_prior(const double* h) const = 0;
  // The entries of one triangle of Q that can be non-zero, and their values.
  [[nodiscard]] virtual std::vector<Design::Entry> precision_entries() const = 0;
  virtual void append_precision(EffectParameters parameters, std::vector<double>& values) const = 0;
  // log det(Q) / 2
  [[nodiscard]] virtual double log_root_determinant(EffectParameters parameters) const = 0;
  // Whether Q is always a multiple of the identity.
  [[nodiscard]] virtual bool is_spherical() const { return false; }
  // For an effect that replaces the sites' own: the sd of the independent part that it leaves them.
  [[nodiscard]] virtual double site_sd(EffectParameters /*parameters*/) const { return 0; }
};

// The normal distribution of each unknown given all the others.
struct Conditionals {
  Matrix mean;
  Matrix variance;
};

// Of the first `count` unknowns. Every matrix has a column per draw.
Conditionals conditionals(const Effect& effect, const Eigen::Ref<const Matrix>& values,
                          const Matrix& parameters, Index count);

}  // namespace smallarea
