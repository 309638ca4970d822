// The interface of a random effect u ~ N(0, Q(h)^-1), with hyperparameters h on the real line.
#pragma once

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

class Effect {
 public:
  virtual ~Effect() = default;

  [[nodiscard]] virtual Index size() const = 0;
  [[nodiscard]] virtual Index hyperparameter_count() const = 0;
  // The entries of one triangle of Q that can be non-zero.
  [[nodiscard]] virtual std::vector<Design::Entry> precision_entries() const = 0;
  // Appends their values, and returns log p(h) + log det(Q) / 2 up to a constant.
  virtual double append_precision(const double* h, std::vector<double>& values) const = 0;
  // Whether Q is always a multiple of the identity.
  [[nodiscard]] virtual bool is_spherical() const { return false; }
  // Writes the hyperparameters as users read them: a standard deviation, say.
  virtual void report(const double* h, double* out) const = 0;
};

}  // namespace smallarea
