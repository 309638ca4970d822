#include "smallarea/likelihoods/block/tile.hpp"

#include <algorithm>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/random.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {

BlockTile::BlockTile(const Linearisation& linearisation, const Vector& precision,
                     const std::vector<Span>& tiles)
    : line_(linearisation),
      segments_(linearisation.sites->segments),
      member_count_(precision.size()),
      precision_(precision.cwiseQuotient(linearisation.length.cwiseAbs2())) {
  for (Index site = 0; site < member_count_.size(); ++site) {
    member_count_[site] = static_cast<double>(segments_.rows(site).count);
  }
  Index sites = 0;
  Index rows = 0;
  for (const Span tile : tiles) {
    sites = std::max(sites, tile.count);
    rows = std::max(rows, segments_.rows(tile).count);
  }
  for (Vector* array : {&common_, &varying_mean_, &prior_mean_, &shear_, &total_, &lever_total_,
                        &gap_slope_, &mean_slope_}) {
    array->resize(sites);
  }
  for (Vector* array : {&base_, &value_, &scratch_}) array->resize(rows);
}

void BlockTile::load(Span tile, double site_sd, const Vector& shared) {
  tile_ = tile;
  rows_ = segments_.rows(tile);
  site_sd_ = site_sd;
  const BlockSites& sites = *line_.sites;
  std::copy_n(sites.log_share.data() + rows_.first, rows_.count, base_.data());
  sites.varying.add_product(rows_, shared, base_.data());
  sites.common.multiply(tile, shared, common_.data());
  line_.varying_mean.multiply(tile, shared, varying_mean_.data());
  vector_for(tile.count,
             [=, common = common_.data(), varying = varying_mean_.data(), mean = prior_mean_.data(),
              shear = shear_.data(), length = line_.length.data() + tile.first,
              count = member_count_.data() + tile.first,
              precision = precision_.data() + tile.first](Index i) {
               mean[i] = (common[i] + varying[i]) / length[i];
               shear[i] = site_sd * precision[i] / (count[i] + site_sd * site_sd * precision[i]);
             });
}

void BlockTile::draw(Random& random, Deviates out) const {
  random.fill_normal(out.value, rows_.count);
  segments_.sum(tile_, out.value, line_.weight.data() + rows_.first, out.sum, out.mean);
}

void BlockTile::place(const double* predictor, Deviates deviates, Placement& out) {
  const double sd = site_sd_;
  const double* length = line_.length.data() + tile_.first;
  const double* lever = line_.lever.data() + rows_.first;
  const double* mean = prior_mean_.data();
  double* lean = out.lean.data();
  double* value = value_.data();
  vector_for(tile_.count, [=](Index i) {
    lean[i] = length[i] * (predictor[i] - mean[i]) - sd * deviates.mean[i];
  });
  segments_.spread(tile_, out.lean.data(), value_.data());
  vector_for(rows_.count, [=, base = base_.data()](Index b) {
    value[b] = lane::exp(base[b] + sd * deviates.value[b] + lever[b] * value[b]);
  });
  segments_.sum(tile_, value, lever, total_.data(), lever_total_.data());
  vector_for(tile_.count, [=, total = total_.data(), common = common_.data(), shear = shear_.data(),
                           origin = line_.origin.data() + tile_.first,
                           count = member_count_.data() + tile_.first, gap = out.gap.data(),
                           effect_sum = out.effect_sum.data(), log_rate = out.log_rate.data(),
                           ratio = out.log_prior_ratio.data()](Index i) {
    const double unsheared = common[i] + lane::log(total[i]);
    const double own_gap = unsheared - origin[i] - length[i] * predictor[i];
    const double sum = deviates.sum[i] + lean[i] / (sd * length[i] * length[i]);
    const double step = shear[i] * own_gap;
    gap[i] = own_gap;
    effect_sum[i] = sum;
    log_rate[i] = unsheared - sd * step;
    ratio[i] = step * (sum - count[i] * step / 2);
  });
}

void BlockTile::chain_slope(const Placement& placed, double* slope) {
  vector_for(tile_.count,
             [=, sd = site_sd_, length = line_.length.data() + tile_.first,
              count = member_count_.data() + tile_.first, shear = shear_.data(),
              total = total_.data(), lever_total = lever_total_.data(), gap = placed.gap.data(),
              effect_sum = placed.effect_sum.data(), gap_slope = gap_slope_.data(),
              mean_slope = mean_slope_.data()](Index i) {
               const double step = shear[i] * gap[i];
               const double in_gap =
                   (1 - sd * shear[i]) * slope[i] + shear[i] * (effect_sum[i] - count[i] * step);
               const double in_own_effect =
                   in_gap * (lever_total[i] / total[i] - 1) + step / (sd * length[i] * length[i]);
               slope[i] = length[i] * (slope[i] + in_own_effect);
               gap_slope[i] = in_gap;
               mean_slope[i] = -in_own_effect;
             });
}

void BlockTile::add_gradient(Vector& shared_gradient) {
  double* mean_slope = mean_slope_.data();
  double* gap_slope = gap_slope_.data();
  double* per_block = scratch_.data();
  line_.sites->common.add_transposed(tile_, mean_slope, shared_gradient);
  if (line_.sites->varying_matrix.nonZeros() == 0) return;
  vector_for(tile_.count, [=, total = total_.data()](Index i) {
    mean_slope[i] -= gap_slope[i];
    gap_slope[i] /= total[i];
  });
  line_.varying_mean.add_transposed(tile_, mean_slope, shared_gradient);
  segments_.spread(tile_, gap_slope, per_block);
  vector_for(rows_.count, [=, value = value_.data()](Index b) { per_block[b] *= value[b]; });
  line_.sites->varying.add_transposed(rows_, per_block, shared_gradient);
}

void BlockTile::log_values(const Placement& placed, Deviates deviates, double* out) {
  const double sd = site_sd_;
  double* shift = mean_slope_.data();
  vector_for(tile_.count,
             [=, common = common_.data(), shear = shear_.data(), gap = placed.gap.data()](Index i) {
               shift[i] = common[i] - sd * shear[i] * gap[i];
             });
  segments_.spread(tile_, shift, out);
  segments_.spread(tile_, placed.lean.data(), scratch_.data());
  vector_for(rows_.count, [=, base = base_.data(), lean = scratch_.data(),
                           lever = line_.lever.data() + rows_.first](Index b) {
    out[b] += base[b] + sd * deviates.value[b] + lever[b] * lean[b];
  });
}

void BlockTile::centres(Index site, double* out) const {
  const Span own = rows(site);
  for (Index b = 0; b < own.count; ++b) out[b] = common_[site] + base_[own.first + b];
}

double BlockTile::adopt(Index site, const double* effects, double log_rate, Deviates out) const {
  const Span own = rows(site);
  const double length = line_.length[tile_.first + site];
  double sum = 0;
  double mean = 0;
  for (Index b = 0; b < own.count; ++b) {
    sum += effects[b];
    mean += effects[b] * line_.weight[rows_.first + own.first + b];
  }
  const double gap =
      log_rate - line_.origin[tile_.first + site] - length * prior_mean_[site] - site_sd_ * mean;
  const double step = shear_[site] * gap;
  for (Index b = 0; b < own.count; ++b) out.value[own.first + b] = effects[b] + step;
  out.sum[site] = sum + static_cast<double>(own.count) * step;
  out.mean[site] = mean + step;
  return prior_mean_[site] + site_sd_ * out.mean[site] / length;
}

}  // namespace smallarea
