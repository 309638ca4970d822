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

  double append_precision(const double* h, std::vector<double>& values) const override {
    const double sd = prior_.sd(*h);
    values.insert(values.end(), levels_, 1 / (sd * sd));
    return prior_.log_density(*h) - static_cast<double>(levels_) * std::log(sd);
  }

  [[nodiscard]] bool is_spherical() const override { return true; }
  void report(const double* h, double* out) const override { *out = prior_.sd(*h); }

 private:
  Index levels_;
  ScalePrior prior_;
};

}  // namespace smallarea
