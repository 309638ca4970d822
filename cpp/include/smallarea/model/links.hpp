// Links between an area's value and its linear predictor.
//
// `value` inverts the link. `slope` is its derivative, and `spread` the shape of a count's
// variance, both as functions of the value. `start` links an estimate that may be out of range.
#pragma once

#include <algorithm>
#include <cmath>

#include "smallarea/math/elementary.hpp"

namespace smallarea {

enum class Link : std::uint8_t { identity, log, logit, undercount };

struct UnboundedLink {
  static constexpr double kLargestPredictor = kInfinity;
  static double spread(double value) { return value; }
  static double spread_slope(double /*value*/) { return 1; }
};

struct IdentityLink : UnboundedLink {
  static double value(double predictor) { return predictor; }
  static double slope(double /*value*/) { return 1; }
  static double start(double estimate, double /*se*/) { return estimate; }
};

struct LogLink : UnboundedLink {
  static double value(double predictor) { return lane::exp(predictor); }
  static double slope(double value) { return value; }
  static double start(double estimate, double se) { return std::log(std::max(estimate, se / 2)); }
};

struct LogitLink {
  static constexpr double kLargestPredictor = kInfinity;
  static double value(double predictor) { return 1 / (1 + lane::exp(-predictor)); }
  static double slope(double value) { return value * (1 - value); }
  static double spread(double value) { return value * (1 - value); }
  static double spread_slope(double value) { return 1 - 2 * value; }
  static double start(double estimate, double se) {
    const double margin = std::min(se / 2, 0.25);
    return std::log(std::max(std::min(estimate, 1 - margin), margin)) -
           std::log(std::max(std::min(1 - estimate, 1 - margin), margin));
  }
};

// The value is missed persons per counted person, v, and the predictor log(v / (1 + v)).
struct UndercountLink : UnboundedLink {
  static constexpr double kLargestPredictor = 0;
  static double value(double predictor) {
    const double missed_share = lane::exp(predictor);
    const double odds = missed_share / lane::at_least(1 - missed_share, 0x1p-53);
    return predictor < 0 ? odds : kInfinity;
  }
  static double slope(double value) { return value * (1 + value); }
  static double start(double estimate, double se) {
    return -std::log1p(1 / std::max(estimate, se / 2));
  }
};

// Calls `visitor` with the link's type, so that its loop is compiled for that link.
template <class Visitor>
auto with_link(Link link, Visitor visitor) {
  switch (link) {
    case Link::log:
      return visitor(LogLink{});
    case Link::logit:
      return visitor(LogitLink{});
    case Link::undercount:
      return visitor(UndercountLink{});
    case Link::identity:
      break;
  }
  return visitor(IdentityLink{});
}

}  // namespace smallarea
