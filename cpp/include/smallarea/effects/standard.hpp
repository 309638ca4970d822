// Independent standard normals: errors that observations share, and whose size is known.
#pragma once

#include "smallarea/effects/effect.hpp"

namespace smallarea {

class StandardEffect final : public Effect {
 public:
  explicit StandardEffect(Index levels) : levels_(levels) {
    require(levels > 0, "levels must be positive");
  }

  [[nodiscard]] Index size() const override { return levels_; }
  [[nodiscard]] Index hyperparameter_count() const override { return 0; }
  [[nodiscard]] std::vector<Design::Entry> precision_entries() const override {
    return diagonal_entries(levels_);
  }
  [[nodiscard]] EffectParameters parameters(const double* /*h*/) const override { return {}; }
  [[nodiscard]] double log_prior(const double* /*h*/) const override { return 0; }
  void append_precision(EffectParameters /*parameters*/,
                        std::vector<double>& values) const override {
    values.insert(values.end(), levels_, 1.0);
  }
  [[nodiscard]] double log_root_determinant(EffectParameters /*parameters*/) const override {
    return 0;
  }

 private:
  Index levels_;
};

}  // namespace smallarea
