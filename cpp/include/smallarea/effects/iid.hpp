// Independent effects with a common standard deviation.
#pragma once

#include <cmath>

#include "smallarea/effects/effect.hpp"
#include "smallarea/effects/scale_prior.hpp"

namespace smallarea {

class IidEffect final : public Effect {
 public:
  IidEffect(Index levels, const ScalePrior& prior) : levels_(levels), prior_(prior) {
    require(levels > 0, "levels must be positive");
  }

  [[nodiscard]] Index size() const override { return levels_; }
  [[nodiscard]] Index hyperparameter_count() const override { return 1; }

  [[nodiscard]] std::vector<Design::Entry> precision_entries() const override {
    return diagonal_entries(levels_);
  }

  [[nodiscard]] EffectParameters parameters(const double* h) const override {
    return {prior_.sd(*h)};
  }
  [[nodiscard]] double log_prior(const double* h) const override { return prior_.log_density(*h); }
  void append_precision(EffectParameters parameters, std::vector<double>& values) const override {
    values.insert(values.end(), levels_, 1 / (parameters[0] * parameters[0]));
  }
  [[nodiscard]] double log_root_determinant(EffectParameters parameters) const override {
    return -static_cast<double>(levels_) * std::log(parameters[0]);
  }
  [[nodiscard]] bool is_spherical() const override { return true; }

 private:
  Index levels_;
  ScalePrior prior_;
};

}  // namespace smallarea
