// Linearises the groups' totals, and places their blocks around that line.
#include "smallarea/approx/blocks.hpp"

namespace smallarea {
namespace {

SparseMatrix weighted_means(const LatentModel& model, const BlockGroups& groups,
                            const Vector& weight) {
  const SparseMatrix& rows = groups.varying_matrix;
  SparseMatrix means(groups.segments.count(), rows.cols());
  for (Index column = 0; column < rows.cols(); ++column) {
    means.startVec(column);
    groups.segments.sum_column(rows, column, weight.data(), [&](Index group, double sum) {
      means.insertBack(group, column) = sum;
    });
  }
  means.finalize();
  const std::vector<bool> crowded = crowded_columns(model, means);
  means.prune([&](Index /*row*/, Index column, double /*value*/) { return !crowded[column]; });
  return means;
}

}  // namespace

Gathering::Gathering(const LatentModel& model, SparseMatrix& means) {
  std::vector<Eigen::Triplet<double, Index>> entries;
  Index count = 0;
  Index first = model.coefficient_mean.size();
  for (const auto& effect : model.effects) {
    std::map<Index, std::vector<Index>> columns_of_group;
    for (Index j = first; effect->is_spherical() && j < first + effect->size(); ++j) {
      if (means.col(j).nonZeros() != 1) continue;
      columns_of_group[SparseMatrix::InnerIterator(means, j).row()].push_back(j);
    }
    first += effect->size();
    for (const auto& [group, columns] : columns_of_group) {
      if (columns.size() == 1) continue;
      Vector normal(columns.size());
      for (Index k = 0; k < normal.size(); ++k) {
        normal[k] = std::exchange(means.coeffRef(group, columns[k]), 0);
      }
      const double length = std::copysign(normal.norm(), normal[0]);
      if (length == 0) continue;
      means.coeffRef(group, columns.front()) = -length;
      normal[0] += length;
      normal.stableNormalize();
      for (Index k = 0; k < normal.size(); ++k) entries.emplace_back(columns[k], count, normal[k]);
      ++count;
    }
  }
  means.prune([](Index /*row*/, Index /*column*/, double value) { return value != 0; });
  normals_.resize(means.cols(), count);
  normals_.setFromTriplets(entries.begin(), entries.end());
}

Vector Gathering::reflected(const Vector& x) const {
  if (is_identity()) return x;
  const Vector along = normals_.transpose() * x;
  return x - normals_ * (2 * along);
}

std::vector<bool> crowded_columns(const LatentModel& model, const SparseMatrix& means) {
  std::vector<bool> crowded(model.coefficient_mean.size());
  for (const auto& effect : model.effects) {
    const Index first = std::ssize(crowded);
    const bool gathers = model.given && effect->is_spherical();
    Indices seen = Indices::Zero(means.rows());
    for (Index j = first; j < first + effect->size(); ++j) {
      if (gathers && means.col(j).nonZeros() == 1) continue;
      for (SparseMatrix::InnerIterator entry(means, j); entry; ++entry) ++seen[entry.row()];
    }
    crowded.insert(crowded.end(), effect->size(),
                   seen.maxCoeff() > kTuning.blocks.most_levels_in_group);
  }
  return crowded;
}

ShiftedLikelihood::ShiftedLikelihood(std::shared_ptr<const Likelihood> inner, Vector origin,
                                     Vector scale)
    : inner_(std::move(inner)), origin_(std::move(origin)), scale_(std::move(scale)) {}

Vector ShiftedLikelihood::start() const {
  return (inner_->start() - origin_).cwiseQuotient(scale_);
}

Vector ShiftedLikelihood::information(const Vector& predictor) const {
  return inner_->information(origin_ + scale_.cwiseProduct(predictor))
      .cwiseProduct(scale_.cwiseAbs2());
}

void ShiftedLikelihood::evaluate(Span tile, const double* predictor, double* terms,
                                 double* slope) const {
  const auto scale = scale_.segment(tile.first, tile.count).array();
  const Vector shifted = origin_.segment(tile.first, tile.count).array() +
                         scale * Eigen::Map<const Eigen::ArrayXd>(predictor, tile.count);
  inner_->evaluate(tile, shifted.data(), terms, slope);
  Eigen::Map<Eigen::ArrayXd>(slope, tile.count) *= scale;
}

std::shared_ptr<const Likelihood> ShiftedLikelihood::select(const Indices& chosen) const {
  return std::make_shared<ShiftedLikelihood>(inner_->select(chosen), origin_(chosen),
                                             scale_(chosen));
}

Linearisation::Linearisation(const LatentModel& model, std::shared_ptr<const BlockGroups> groups,
                             Vector weight)
    : groups(std::move(groups)),
      weight(std::move(weight)),
      length(this->groups->segments.count()),
      lever(this->weight),
      design(weighted_means(model, *this->groups, this->weight)),
      varying_mean(design),
      origin(Vector::Zero(length.size())) {
  for (Index group = 0; group < length.size(); ++group) {
    const Span rows = this->groups->segments.rows(group);
    auto part = lever.segment(rows.first, rows.count);
    length[group] = part.norm();
    part /= length[group] * length[group];
  }
  design = SparseMatrix(design + this->groups->common_matrix);
  if (model.given) gathering = Gathering(model, design);
  for (Index k = 0; k < design.nonZeros(); ++k)
    design.valuePtr()[k] /= length[design.innerIndexPtr()[k]];
}

BlockLikelihood::BlockLikelihood(Linearisation linearisation)
    : ShiftedLikelihood(linearisation.groups->likelihood, linearisation.origin,
                        linearisation.length),
      linearisation_(std::move(linearisation)) {}

BlockTile::BlockTile(const Linearisation& linearisation, const Vector& precision,
                     const std::vector<Span>& tiles)
    : line_(linearisation),
      segments_(linearisation.groups->segments),
      member_count_(precision.size()),
      precision_(precision.cwiseQuotient(linearisation.length.cwiseAbs2())) {
  for (Index group = 0; group < member_count_.size(); ++group) {
    member_count_[group] = static_cast<double>(segments_.rows(group).count);
  }
  Index groups = 0;
  Index rows = 0;
  for (const Span tile : tiles) {
    groups = std::max(groups, tile.count);
    rows = std::max(rows, segments_.rows(tile).count);
  }
  for (Vector* array : {&common_, &varying_mean_, &prior_mean_, &shear_, &total_, &lever_total_,
                        &gap_slope_, &mean_slope_}) {
    array->resize(groups);
  }
  for (Vector* array : {&base_, &value_, &scratch_}) array->resize(rows);
}

void BlockTile::load(Span tile, double area_sd, const Vector& shared) {
  tile_ = tile;
  rows_ = segments_.rows(tile);
  area_sd_ = area_sd;
  const BlockGroups& groups = *line_.groups;
  std::copy_n(groups.log_share.data() + rows_.first, rows_.count, base_.data());
  groups.varying.add_product(rows_, shared, base_.data());
  groups.common.multiply(tile, shared, common_.data());
  line_.varying_mean.multiply(tile, shared, varying_mean_.data());
  vector_for(tile.count,
             [=, common = common_.data(), varying = varying_mean_.data(), mean = prior_mean_.data(),
              shear = shear_.data(), length = line_.length.data() + tile.first,
              count = member_count_.data() + tile.first,
              precision = precision_.data() + tile.first](Index i) {
               mean[i] = (common[i] + varying[i]) / length[i];
               shear[i] = area_sd * precision[i] / (count[i] + area_sd * area_sd * precision[i]);
             });
}

void BlockTile::draw(Random& random, Deviates out) const {
  random.fill_normal(out.value, rows_.count);
  segments_.sum(tile_, out.value, line_.weight.data() + rows_.first, out.sum, out.mean);
}

void BlockTile::place(const double* predictor, Deviates deviates, Placement& out) {
  const double sd = area_sd_;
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
             [=, sd = area_sd_, length = line_.length.data() + tile_.first,
              count = member_count_.data() + tile_.first, shear = shear_.data(),
              total = total_.data(), lever_total = lever_total_.data(), gap = placed.gap.data(),
              effect_sum = placed.effect_sum.data(), gap_slope = gap_slope_.data(),
              mean_slope = mean_slope_.data()](Index i) {
               const double step = shear[i] * gap[i];
               const double in_gap =
                   (1 - sd * shear[i]) * slope[i] + shear[i] * (effect_sum[i] - count[i] * step);
               const double in_group_effect =
                   in_gap * (lever_total[i] / total[i] - 1) + step / (sd * length[i] * length[i]);
               slope[i] = length[i] * (slope[i] + in_group_effect);
               gap_slope[i] = in_gap;
               mean_slope[i] = -in_group_effect;
             });
}

void BlockTile::add_gradient(Vector& shared_gradient) {
  double* mean_slope = mean_slope_.data();
  double* gap_slope = gap_slope_.data();
  double* per_block = scratch_.data();
  line_.groups->common.add_transposed(tile_, mean_slope, shared_gradient);
  if (line_.groups->varying_matrix.nonZeros() == 0) return;
  vector_for(tile_.count, [=, total = total_.data()](Index i) {
    mean_slope[i] -= gap_slope[i];
    gap_slope[i] /= total[i];
  });
  line_.varying_mean.add_transposed(tile_, mean_slope, shared_gradient);
  segments_.spread(tile_, gap_slope, per_block);
  vector_for(rows_.count, [=, value = value_.data()](Index b) { per_block[b] *= value[b]; });
  line_.groups->varying.add_transposed(rows_, per_block, shared_gradient);
}

void BlockTile::log_values(const Placement& placed, Deviates deviates, double* out) {
  const double sd = area_sd_;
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

void BlockTile::centres(Index group, double* out) const {
  const Span own = rows(group);
  for (Index b = 0; b < own.count; ++b) out[b] = common_[group] + base_[own.first + b];
}

double BlockTile::adopt(Index group, const double* effects, double log_rate, Deviates out) const {
  const Span own = rows(group);
  const double length = line_.length[tile_.first + group];
  double sum = 0;
  double mean = 0;
  for (Index b = 0; b < own.count; ++b) {
    sum += effects[b];
    mean += effects[b] * line_.weight[rows_.first + own.first + b];
  }
  const double gap =
      log_rate - line_.origin[tile_.first + group] - length * prior_mean_[group] - area_sd_ * mean;
  const double step = shear_[group] * gap;
  for (Index b = 0; b < own.count; ++b) out.value[own.first + b] = effects[b] + step;
  out.sum[group] = sum + static_cast<double>(own.count) * step;
  out.mean[group] = mean + step;
  return prior_mean_[group] + area_sd_ * out.mean[group] / length;
}

}  // namespace smallarea
