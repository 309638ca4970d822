// Integrates each observation's area effect out of its likelihood, for cross-validation.
#include "smallarea/predict/areas.hpp"

namespace smallarea {
namespace {

constexpr double kPriorReach = 8;  // in sds
constexpr double kLeastAreaSd = 1e-7;
constexpr int kModeBisections = 32;
constexpr double kCurvatureStep = 1e-6;
constexpr int kFirstIntervals = 16;
constexpr int kMostIntervals = 2048;
// Halving the trapezoid's step about squares its error.
constexpr double kRuleAgreement = 1e-3;

// The trapezoid rule in t, at the predictors `mode + scale sinh(t)`. Its nodes are dense at the
// mode, however precise the data, and still reach a long tail or a second mode.
class AreaEffectIntegral {
 public:
  // `start` is near each observation's own data.
  AreaEffectIntegral(const Likelihood& likelihood, Span tile, const double* start,
                     const double* mean, const double* sd)
      : likelihood_(likelihood), tile_(tile), mean_(mean) {
    for (Index i = 0; i < tile.count; ++i) {
      const double spread = std::max(sd[i], kLeastAreaSd);
      precision_[i] = 1 / (spread * spread);
      // The mode lies between the prior and the data, which cannot pull it a thousand sds.
      const double pull = std::clamp(start[i] - mean[i], -1000 * spread, 1000 * spread);
      low_[i] = mean[i] + std::min(pull, 0.0) - kPriorReach * spread;
      high_[i] = mean[i] + std::max(pull, 0.0) + kPriorReach * spread;
    }
  }

  void write(double* out) {
    find_mode();
    place_nodes();
    for (int k = 1; k < kFirstIntervals; ++k) add_node(static_cast<double>(k) / kFirstIntervals);
    int intervals = kFirstIntervals;
    for (bool agrees = false; !agrees && intervals < kMostIntervals; intervals *= 2) {
      const Lanes coarse = sum_;
      for (int k = 0; k < intervals; ++k) add_node((k + 0.5) / intervals);
      agrees = true;
      for (Index i = 0; i < tile_.count; ++i) {
        agrees = agrees && !(std::abs(sum_[i] - 2 * coarse[i]) > kRuleAgreement * sum_[i]);
      }
    }
    for (Index i = 0; i < tile_.count; ++i) {
      const double step = scale_[i] * (high_[i] - low_[i]) / intervals;
      out[i] =
          top_[i] + std::log(sum_[i] * step * std::sqrt(precision_[i] / (2 * std::numbers::pi)));
    }
  }

 private:
  using Lanes = std::array<double, kTileRows>;

  // Adds the prior's exponent to the likelihood's terms.
  void evaluate() {
    likelihood_.evaluate(tile_, at_.data(), height_.data(), slope_.data());
    vector_for(tile_.count, [this, mean = mean_](Index i) {
      const double pull = precision_[i] * (mean[i] - at_[i]);
      height_[i] -= pull * (mean[i] - at_[i]) / 2;
      slope_[i] += pull;
    });
  }

  void find_mode() {
    mode_ = low_;
    Lanes above = high_;
    for (int k = 0; k < kModeBisections; ++k) {
      vector_for(tile_.count, [&](Index i) { at_[i] = (mode_[i] + above[i]) / 2; });
      evaluate();
      vector_for(tile_.count, [&](Index i) {
        mode_[i] = lane::choose(slope_[i] > 0, at_[i], mode_[i]);
        above[i] = lane::choose(slope_[i] > 0, above[i], at_[i]);
      });
    }
  }

  // Turns `low_` and `high_` into the ends of t.
  void place_nodes() {
    for (Index i = 0; i < tile_.count; ++i) at_[i] = mode_[i] - kCurvatureStep;
    evaluate();
    const Lanes slope_below = slope_;
    at_ = mode_;
    evaluate();
    top_ = height_;
    for (Index i = 0; i < tile_.count; ++i) {
      const double curvature = (slope_below[i] - slope_[i]) / kCurvatureStep;
      scale_[i] = 2 / std::sqrt(curvature > precision_[i] ? curvature : precision_[i]);
      low_[i] = std::asinh((low_[i] - mode_[i]) / scale_[i]);
      high_[i] = std::asinh((high_[i] - mode_[i]) / scale_[i]);
    }
  }

  void add_node(double fraction) {
    vector_for(tile_.count, [this, fraction](Index i) {
      const double growth = lane::exp(low_[i] + fraction * (high_[i] - low_[i]));
      const double cosh = (growth + 1 / growth) / 2;
      at_[i] = mode_[i] + scale_[i] * (growth - cosh);
      stretch_[i] = cosh;
    });
    evaluate();
    vector_for(tile_.count, [this](Index i) {
      // This passes over NaN, and over subnormal numbers, which are slow.
      const double rise = height_[i] - top_[i];
      sum_[i] += stretch_[i] * lane::exp(lane::choose(rise > -100, lane::at_most(rise, 600), -100));
    });
  }

  const Likelihood& likelihood_;
  Span tile_;
  const double* mean_;
  Lanes precision_{}, low_{}, high_{}, mode_{}, top_{}, scale_{};
  Lanes at_{}, height_{}, slope_{}, stretch_{}, sum_{};
};

}  // namespace

Vector integrated_terms(const Likelihood& likelihood, const Vector& mean, const Vector& sd,
                        Index threads) {
  require(likelihood.error_correlation() == nullptr, "the observations must be independent");
  const Vector start = likelihood.start();
  require(mean.size() == start.size() && sd.size() == start.size(),
          "mean and sd must have one value per observation");
  Vector out(mean.size());
  const std::vector<Span> tiles = tiles_of(mean.size());
  parallel_for(std::ssize(tiles), threads, [&](Index k) {
    const auto [first, count] = tiles[k];
    if (sd.segment(first, count).isZero(0)) {
      std::array<double, kTileRows> unused_slope{};
      likelihood.evaluate(tiles[k], &mean[first], &out[first], unused_slope.data());
    } else {
      AreaEffectIntegral(likelihood, tiles[k], &start[first], &mean[first], &sd[first])
          .write(&out[first]);
    }
  });
  return out;
}

}  // namespace smallarea
