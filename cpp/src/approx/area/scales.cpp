// The table of the areas' scales under Student effects, and a chain's moves of those scales.
#include "smallarea/approx/area.hpp"

namespace smallarea {
namespace {

constexpr Index kKnots = kTuning.areas.scale_knots;
constexpr double kKnotSpacing =
    (MixingScale::kHighestScore - MixingScale::kLowestScore) / (kKnots - 1);
// Every knot keeps this log height, so that the table leaves out no scale that the prior allows.
constexpr double kLeastLogHeight = -40;

double score_at(double knot) { return MixingScale::kLowestScore + kKnotSpacing * knot; }

// The log density of a normal `error`, less a constant.
double normal_term(double error, double variance) {
  return -(error * error / variance + lane::log(variance)) / 2;
}

}  // namespace

ScaleTable::ScaleTable(double wide_weight) : wide_weight_(wide_weight) {
  Eigen::Map<Vector> heights(wide_.data(), kKnots);
  for (Index k = 0; k < kKnots; ++k) {
    const double offset = score_at(static_cast<double>(k)) - kTuning.areas.wide_score_mean;
    heights[k] = std::exp(-lane::square(offset / kTuning.areas.wide_score_sd) / 2);
  }
  heights *= wide_weight / (heights.sum() - (heights[0] + heights[kKnots - 1]) / 2);
}

void ScaleTable::tabulate(const MixingScale& prior, double area_sd, Vector measured, Vector noise) {
  prior_ = prior;
  area_sd_ = area_sd;
  measured_ = std::move(measured);
  noise_ = std::move(noise);
  heights_.resize(measured_.size(), kKnots);
  log_unit_.setConstant(measured_.size(), -kInfinity);
  total_.setZero(measured_.size());
  std::array<MixingScale::Value, kKnots> knots{};
  for (Index k = 0; k < kKnots; ++k) knots[k] = prior.at(score_at(static_cast<double>(k)));

  for (const Span tile : tiles_of(measured_.size())) {
    const double* effect = &measured_[tile.first];
    double* top = &log_unit_[tile.first];
    // The first pass leaves one over each sd in the table, and finds the largest exponent.
    for (Index k = 0; k < kKnots; ++k) {
      vector_for(tile.count, [=, knot = knots[k], error_variance = &noise_[tile.first],
                              height = &heights_(tile.first, k)](Index i) {
        height[i] = lane::inverse_sqrt(lane::square(area_sd * knot.scale) + error_variance[i]);
        top[i] = lane::at_least(top[i], knot.log_density - lane::square(effect[i] * height[i]) / 2);
      });
    }
    for (Index k = 0; k < kKnots; ++k) {
      const double share = k == 0 || k + 1 == kKnots ? 0.5 : 1;
      vector_for(tile.count, [=, knot = knots[k], total = &total_[tile.first],
                              height = &heights_(tile.first, k)](Index i) {
        const double exponent = knot.log_density - lane::square(effect[i] * height[i]) / 2;
        height[i] *= lane::exp(lane::at_least(exponent - top[i], kLeastLogHeight));
        total[i] += share * height[i];
      });
    }
  }
}

void ScaleTable::place(Span rows, const double* quantile, double* scale, double* log_weight) const {
  if (!prior_) throw std::logic_error("the scales must be tabulated first");
  vector_for(rows.count, [=, prior = *prior_, wide = wide_, growth = 1 + wide_weight_,
                          heights = &heights_(rows.first, 0), stride = heights_.rows(),
                          total = &total_[rows.first]](Index i) {
    const auto height_at = [=](Index k) { return heights[k * stride + i] + wide[k] * total[i]; };
    // The quantile lies in the last interval that starts with some of its mass still `left`.
    double left = quantile[i] * growth * total[i];
    double knot = 0;
    double low = height_at(0);
    double high = height_at(1);
    double inside = left;
#pragma GCC unroll 32
    for (Index k = 1; k < kKnots - 1; ++k) {
      left -= (height_at(k - 1) + height_at(k)) / 2;
      knot = lane::choose(left > 0, static_cast<double>(k), knot);
      low = lane::choose(left > 0, height_at(k), low);
      high = lane::choose(left > 0, height_at(k + 1), high);
      inside = lane::choose(left > 0, left, inside);
    }
    const double height = std::sqrt(lane::at_least(low * low + 2 * (high - low) * inside,
                                                   lane::square(lane::at_most(low, high))));
    const auto value = prior.at(score_at(knot + lane::at_most(2 * inside / (low + height), 1)));
    scale[i] = value.scale;
    log_weight[i] = value.log_density + lane::log(kKnotSpacing * growth * total[i] / height);
  });
}

double ScaleTable::smooth_log_weight(const Vector& scales) const {
  return vector_sum(scales.size(), [sd = area_sd_, scale = scales.data(), effect = measured_.data(),
                                    noise = noise_.data(), total = total_.data(),
                                    log_unit = log_unit_.data()](Index i) {
    return lane::log(kKnotSpacing * total[i]) + log_unit[i] -
           normal_term(effect[i], lane::square(sd * scale[i]) + noise[i]);
  });
}

// The shared unknowns stay as they are, and so their part of z must change with the factor.
void AreaPosition::move_scales() {
  ++passes;
  if (approximation.is_exact) {
    random.fill_normal(z);
    factor_->unwhiten(z.data(), current.shared);
  }
  factor_->refresh(fits_);
  Vector quantile(gaussian_.longest_tile());
  Vector scale(quantile.size());
  for (const Span tile : gaussian_.tiles()) {
    tile_.load(tile, *factor_, current.shared);
    random.fill_uniform(quantile.data(), tile.count);
    factor_->scale_table().place(tile, quantile.data(), scale.data(), scratch_.data());
    random.fill_log_uniform(threshold_.data(), tile.count);
    threshold_.head(tile.count) +=
        factor_->scale_log_weights().segment(tile.first, tile.count) - scratch_.head(tile.count);
    if (approximation.is_exact) {
      offer_scales(tile, quantile.data(), scale.data());
    } else {
      offer_scales_with_effects(tile, quantile.data(), scale.data());
    }
  }
  if (!std::isfinite(factor_->rescale())) throw NumericalFailure();
  factor_->whiten(current.shared, z.data());
}

void AreaPosition::offer_scales(Span tile, const double* quantile, const double* scale) {
  vector_for(
      tile.count,
      [=, sd = area_sd(), mean = tile_.prior_mean(), value = &factor_->pseudo().value[tile.first],
       precision = &factor_->pseudo().precision[tile.first], old_scale = factor_->scales().of(tile),
       threshold = threshold_.data(), held = &quantiles_[tile.first]](Index i) {
        const auto term = [=](double of_area) {
          return normal_term(value[i] - mean[i], lane::square(sd * of_area) + 1 / precision[i]);
        };
        const bool accepted = term(scale[i]) - term(old_scale[i]) > threshold[i];
        held[i] = lane::choose(accepted, quantile[i], held[i]);
      });
}

// Each scale comes with a predictor that suits it, so an area can pass in one step between a large
// sampling error and a large effect.
void AreaPosition::offer_scales_with_effects(Span tile, const double* quantile,
                                             const double* scale) {
  const auto load_mixture = [&](const double* scales) {
    scratch_.head(tile.count) = area_sd() * Eigen::Map<const Vector>(scales, tile.count);
    scale_mixture_.load(tile, tile_.prior_mean(), scratch_.data());
  };
  tile_.place(area_z(tile), values_);
  double* held = values_.predictor.data();
  load_mixture(factor_->scales().of(tile));
  scale_mixture_.log_weight(held, scratch_.data());
  threshold_.head(tile.count) += scratch_.head(tile.count);

  double* offered = proposal_.predictor.data();
  load_mixture(scale);
  random.fill_uniform(scratch_.data(), tile.count);
  random.fill_normal(normal_.data(), tile.count);
  scale_mixture_.place(scratch_.data(), normal_.data(), offered);
  scale_mixture_.log_weight(offered, scratch_.data());
  threshold_.head(tile.count) -= scratch_.head(tile.count);
  factor_->likelihood()->accept_in_turn(tile, offered, threshold_.data(), held);
  vector_for(tile.count, [=, kept = &quantiles_[tile.first]](Index i) {
    kept[i] = lane::choose(held[i] == offered[i], quantile[i], kept[i]);
  });
  predictor_.segment(tile.first, tile.count) = values_.predictor.head(tile.count);
}

}  // namespace smallarea
