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
  double append_precision(const double* /*h*/, std::vector<double>& values) const override {
    values.insert(values.end(), levels_, 1.0);
    return 0;
  }
  void report(const double* /*h*/, double* /*out*/) const override {}

 private:
  Index levels_;
};

}  // namespace smallarea
