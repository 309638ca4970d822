// What the sampler is given. The predictor of site i is a_i' x + s e_i, with e_i ~ N(0, 1).
//
// x holds the coefficients and then each effect: the "shared" unknowns. The hyperparameters h are
// the coordinate of the sites' own standard deviation s, and then those of each effect. Without
// a `site_prior`, the first effect replaces the sites' own and sets s, perhaps to zero.
#pragma once

#include <memory>
#include <optional>

#include "smallarea/effects/parameter.hpp"
#include "smallarea/sampler/likelihood.hpp"
#include "smallarea/sampler/prior.hpp"

namespace smallarea {

// Each area's independent normal effect. Row i has the sd `parameter * scale[i]`.
struct AreaEffect {
  Parameter parameter;
  std::optional<Vector> scale = std::nullopt;
};

struct LatentModel : Prior {
  std::shared_ptr<const Likelihood> likelihood;
  SparseMatrix design;
  std::optional<AreaEffect> site_prior;
  // If set, h and the coefficients are given and not sampled, and this is a typical h.
  std::optional<Vector> given = std::nullopt;

  void validate() const;
  [[nodiscard]] Index first_of_effects() const { return site_prior ? 1 : 0; }
  [[nodiscard]] Parameters parameters() const {
    return parameters_after(site_prior ? Parameters{site_prior->parameter} : Parameters{});
  }
  [[nodiscard]] Index hyperparameter_count() const { return std::ssize(parameters()); }
  [[nodiscard]] double site_sd(const Vector& h) const {
    return site_prior ? site_prior->parameter.value(h[0])
                      : effects[0]->area_sd(values_at(effects[0]->parameters(), h.data()));
  }
  [[nodiscard]] bool has_site_effects() const {
    return site_sd(Vector::Zero(hyperparameter_count())) > 0;
  }
  void report_hyperparameters(const Vector& h, double* out) const;

  // The model of the `chosen` sites in that order, with independent errors.
  [[nodiscard]] LatentModel select(const Indices& chosen) const;
};

}  // namespace smallarea
