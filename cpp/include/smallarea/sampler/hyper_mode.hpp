// The mode of a density of the hyperparameters, and its spread there.
#pragma once

#include <functional>
#include <vector>

#include "smallarea/math/types.hpp"

namespace smallarea {

using LogDensity = std::function<double(const Vector&)>;

struct HyperMode {
  Vector centre;
  Matrix axes;  // the lower Cholesky factor of the inverse curvature
};

// Tries each coordinate over its whole plausible range, so as to start near the highest mode.
Vector scan_for_mode(const LogDensity& log_density, Index dimension);

// The same spread, at a point that need not be the mode.
HyperMode shape_near(const LogDensity& log_density, const Vector& h);

// Newton's method with finite differences.
HyperMode climb_to_mode(const LogDensity& log_density, Vector start);

// Moves each coordinate away from the mode in both directions, while the others keep to the crest,
// until little mass is left. That finds narrow arms on which no random point would land.
std::vector<HyperMode> trace_ridges(const LogDensity& log_density, const HyperMode& mode);

}  // namespace smallarea
