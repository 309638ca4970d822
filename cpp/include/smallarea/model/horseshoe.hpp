// The regularised horseshoe of Piironen and Vehtari, which is normal given its scales.
#pragma once

#include <cmath>

#include "smallarea/math/types.hpp"

namespace smallarea {

// Returns the density of a half-Cauchy variable, up to a constant.
inline double half_cauchy(double value, double scale) {
  return scale / (scale * scale + value * value);
}

// Each local scale is half-Cauchy, and the global one is the scale of that distribution.
struct HorseshoeScales {
  Vector local;
  double global = 0;
};

struct Horseshoe {
  // The first approximation is a ridge regression, whose terms add up to a variance of one.
  Horseshoe(const Indices& columns, double global_scale, double slab)
      : columns(columns),
        global_scale(global_scale),
        slab(slab),
        typical{Vector::Constant(columns.size(), 1 / std::sqrt(columns.size())), global_scale} {
    require(columns.size() > 0 && columns.minCoeff() >= 0, "columns must name some coefficients");
    require(global_scale > 0 && slab > 0, "global_scale and slab must be positive");
  }

  // Returns a coefficient's prior variance. The floor keeps its precision from swamping the data's.
  [[nodiscard]] double variance(double local) const {
    constexpr double kFloor = 1e-13;
    return kFloor + 1 / (1 / (local * local) + 1 / (slab * slab));
  }
  [[nodiscard]] Vector precisions(const HorseshoeScales& scales) const {
    return scales.local.unaryExpr([this](double local) { return 1 / variance(local); });
  }
  // Returns the log prior density of the log of the global scale.
  [[nodiscard]] double log_density(double global) const {
    return std::log(global * half_cauchy(global, global_scale));
  }

  Indices columns;          // the coefficients that it shrinks
  double global_scale;      // that of the global scale's half-Cauchy prior
  double slab;              // no coefficient has a larger prior sd
  HorseshoeScales typical;  // an approximation assumes these, and a chain starts from them
};

}  // namespace smallarea
