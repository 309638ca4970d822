// A chain's position in a block model, and its moves of the block effects.
#include "smallarea/approx/blocks.hpp"

namespace smallarea {
namespace {

// The Metropolis steps work on the values themselves, which would underflow below this.
constexpr double kLeastSteppedLog = -600;

// Returns the sampling variance that the Metropolis steps assume, where it depends on the rate.
Vector variance_near_data(const Likelihood& likelihood) {
  const Vector log_rate = likelihood.start();
  return (2 * log_rate).array().exp() / likelihood.information(log_rate).array();
}

Vector high_thresholds(const Linearisation& line, const Vector& variance) {
  const Eigen::ArrayXd at_least =
      (line.groups->direct_rate - variance.cwiseSqrt()).cwiseMax(1e-300);
  return (at_least.log() - kTuning.blocks.high_excess - line.origin.array()) / line.length.array();
}

}  // namespace

BlockEffects::BlockEffects(const Linearisation& linearisation,
                           const AreaApproximation& approximation, Random& random)
    : groups_(*linearisation.groups),
      gathering_(linearisation.gathering),
      precision_(approximation.fits.fitted.precision),
      tile_(linearisation, precision_, approximation.gaussian->tiles()),
      mixture_(approximation.fits, tile_.most_groups(), kTuning.blocks.fitted_share),
      steps_(tile_.most_rows()),
      sampling_variance_(variance_near_data(*groups_.likelihood)),
      high_below_(high_thresholds(linearisation, sampling_variance_)),
      step_counts_(Indices::Ones(groups_.size.size())),
      deviate_(groups_.block.size()),
      deviate_sum_(groups_.size.size()),
      deviate_mean_(groups_.size.size()),
      log_rate_(groups_.size.size()),
      log_value_(groups_.block.size()),
      offers_(Vector::Zero(groups_.size.size())),
      acceptances_(offers_),
      held_(tile_.most_groups()),
      offered_(tile_.most_groups()),
      offered_deviate_(tile_.most_rows()),
      centre_(tile_.most_rows()) {
  for (Vector* array : {&held_weight_, &offered_weight_, &offered_predictor_, &offered_sum_,
                        &offered_mean_, &threshold_, &scratch_})
    array->resize(tile_.most_groups());
  random.fill_normal(deviate_);
  groups_.segments.sum(groups_.segments.all(), deviate_.data(), linearisation.weight.data(),
                       deviate_sum_.data(), deviate_mean_.data());
}

Deviates BlockEffects::held_deviates() {
  const Index first = tile_.tile().first;
  return {deviate_.data() + tile_.rows().first, deviate_sum_.data() + first,
          deviate_mean_.data() + first};
}

bool BlockEffects::accepts_under(Index group, double rate) const {
  return acceptances_[group] < rate * (offers_[group] - 1);
}

Index BlockEffects::hard_groups() const {
  return std::ranges::count_if(first_indices(offers_.size()), [&](Index group) {
    return accepts_under(group, kTuning.blocks.least_easy_acceptance);
  });
}

void BlockEffects::multiply_steps(const Vector& factors) {
  step_counts_ = step_counts_.cwiseProduct(factors.array().ceil().matrix().cast<Index>())
                     .cwiseMin(kTuning.levels.most_block_steps);
}

void BlockEffects::load(Span tile, double area_sd, const Vector& shared) {
  if (gathering_.is_identity()) {
    tile_.load(tile, area_sd, shared);
  } else {
    tile_.load(tile, area_sd, gathering_.reflected(shared));
  }
}

void BlockEffects::add_gradient(Vector& shared_gradient) {
  if (!gathering_.is_identity()) shared_gradient = gathering_.reflected(shared_gradient);
  tile_.add_gradient(shared_gradient);
  if (!gathering_.is_identity()) shared_gradient = gathering_.reflected(shared_gradient);
}

void BlockEffects::evaluate(const double* predictor, double* terms, double* slope) {
  const Span tile = tile_.tile();
  tile_.place(predictor, held_deviates(), held_);
  groups_.likelihood->evaluate(tile, held_.log_rate.data(), terms, slope);
  vector_for(tile.count,
             [=, ratio = held_.log_prior_ratio.data()](Index i) { terms[i] += ratio[i]; });
  tile_.chain_slope(held_, slope);
}

void BlockEffects::redraw(Index proposals, bool everywhere, Random& random, double* predictor) {
  const Span tile = tile_.tile();
  scratch_.setConstant(tile_.area_sd());
  mixture_.load(tile, tile_.prior_mean(), scratch_.data());
  tile_.place(predictor, held_deviates(), held_);
  mixture_.log_weight(predictor, held_weight_.data());
  for (Index k = 0; k < proposals; ++k) propose(random, predictor);
  tile_.log_values(held_, held_deviates(), log_value_.data() + tile_.rows().first);
  log_rate_.segment(tile.first, tile.count) = held_.log_rate.head(tile.count);
  make_steps(everywhere, random, predictor);
}

void BlockEffects::adopt(const Vector& log_value, double* predictor) {
  for (Index i = 0; i < tile_.tile().count; ++i) {
    const Span rows = tile_.rows(i);
    const auto own = log_value.segment(tile_.rows().first + rows.first, rows.count);
    auto effects = centre_.head(rows.count);
    tile_.centres(i, effects.data());
    effects = (own - effects) / tile_.area_sd();
    const double log_rate = std::log(own.array().exp().sum());
    predictor[i] = tile_.adopt(i, effects.data(), log_rate, held_deviates());
  }
}

void BlockEffects::propose(Random& random, double* predictor) {
  const Span tile = tile_.tile();
  const Deviates held = held_deviates();
  const Deviates offered{offered_deviate_.data(), offered_sum_.data(), offered_mean_.data()};
  double* threshold = threshold_.data();
  double* scratch = scratch_.data();
  random.fill_uniform(threshold, tile.count);
  random.fill_normal(scratch, tile.count);
  mixture_.place(threshold, scratch, offered_predictor_.data());
  tile_.draw(random, offered);
  tile_.place(offered_predictor_.data(), offered, offered_);

  random.fill_log_uniform(threshold, tile.count);
  mixture_.log_weight(offered_predictor_.data(), offered_weight_.data());
  vector_for(tile.count, [=, held = held_weight_.data(), offered = offered_weight_.data(),
                          before = held_.log_prior_ratio.data(),
                          after = offered_.log_prior_ratio.data()](Index i) {
    threshold[i] += held[i] - offered[i] + before[i] - after[i];
  });
  std::copy_n(held_.log_rate.data(), tile.count, scratch);
  groups_.likelihood->accept_in_turn(tile, offered_.log_rate.data(), threshold, scratch);

  for (Index i = 0; i < tile.count; ++i) {
    if (adapting_) ++offers_[tile.first + i];
    if (scratch[i] == held_.log_rate[i]) continue;
    if (adapting_) ++acceptances_[tile.first + i];
    const Span rows = tile_.rows(i);
    std::copy_n(offered.value + rows.first, rows.count, held.value + rows.first);
    held.sum[i] = offered.sum[i];
    held.mean[i] = offered.mean[i];
    predictor[i] = offered_predictor_[i];
    held_weight_[i] = offered_weight_[i];
    held_.lean[i] = offered_.lean[i];
    held_.gap[i] = offered_.gap[i];
    held_.log_rate[i] = offered_.log_rate[i];
    held_.log_prior_ratio[i] = offered_.log_prior_ratio[i];
  }
}

// The steps take the group's error as independent, with a known variance. Their result is then a
// proposal for the true likelihood, which accepts it outright when that is so.
void BlockEffects::make_steps(bool everywhere, Random& random, double* predictor) {
  const Span tile = tile_.tile();
  const double sd = tile_.area_sd();
  double* log_value = log_value_.data() + tile_.rows().first;
  double* log_rate = log_rate_.data() + tile.first;
  bool stepped = false;
  for (Index i = 0; i < tile.count; ++i) {
    scratch_[i] = log_rate[i];
    threshold_[i] = kInfinity;
    const bool is_high = tile_.prior_mean()[i] < high_below_[tile.first + i];
    const double odds = sd * sd * precision_[tile.first + i];
    const bool is_skewed = sd * sd * odds > kTuning.blocks.skewed_variance * (1 + odds);
    const bool is_hard = accepts_under(tile.first + i, kTuning.blocks.least_easy_acceptance);
    if (!everywhere && !is_high && !is_skewed && !is_hard) continue;
    const Span rows = tile_.rows(i);
    double* centre = centre_.data() + rows.first;
    double* effects = offered_deviate_.data() + rows.first;
    tile_.centres(i, centre);
    if (*std::max_element(centre, centre + rows.count) < kLeastSteppedLog) continue;
    for (Index b = 0; b < rows.count; ++b)
      effects[b] = (log_value[rows.first + b] - centre[b]) / sd;
    const BlockSteps::Group group{rows.count,
                                  centre,
                                  sd,
                                  groups_.direct_rate[tile.first + i],
                                  sampling_variance_[tile.first + i],
                                  is_high};
    const bool is_stuck =
        !everywhere && accepts_under(tile.first + i, kTuning.blocks.stuck_acceptance);
    const Index steps =
        std::max(step_counts_[tile.first + i], is_stuck ? kTuning.blocks.stuck_steps : 1);
    const auto [before, rate] = steps_.run(group, steps, random, effects);
    // The next number up tells accepted steps that kept the total from refused ones.
    scratch_[i] = std::log(rate);
    if (scratch_[i] == log_rate[i]) scratch_[i] = std::nextafter(scratch_[i], kInfinity);
    threshold_[i] =
        random.log_uniform() + group.log_likelihood(rate) - group.log_likelihood(before);
    stepped = true;
  }
  if (!stepped) return;
  groups_.likelihood->accept_in_turn(tile, scratch_.data(), threshold_.data(), log_rate);
  for (Index i = 0; i < tile.count; ++i) {
    if (log_rate[i] == held_.log_rate[i]) continue;
    const Span rows = tile_.rows(i);
    const double* effects = offered_deviate_.data() + rows.first;
    predictor[i] = tile_.adopt(i, effects, log_rate[i], held_deviates());
    for (Index b = 0; b < rows.count; ++b) {
      log_value[rows.first + b] = centre_[rows.first + b] + sd * effects[b];
    }
  }
}

std::unique_ptr<Position> BlockLikelihood::position(const AreaApproximation& approximation,
                                                    const Random& random,
                                                    const Control& control) const {
  return std::make_unique<BlockPosition>(linearisation_, approximation, random, control);
}

BlockPosition::BlockPosition(const Linearisation& linearisation,
                             const AreaApproximation& approximation, const Random& random,
                             const Control& control)
    : AreaPosition(approximation, random, control),
      blocks_(linearisation, approximation, this->random),
      ridges_(gaussian_.model(), blocks_.groups(), blocks_.sampling_variance()) {
  tile_.use(blocks_);
  settings.hamiltonian = kGroupRuns;
  if (!approximation.is_level) {
    settings.reflects = true;
    settings.may_only_reflect = approximation.parameters.size() == 1 &&
                                gaussian_.areas() >= kTuning.schedule.groups_for_normal_sd;
    return;
  }
  const Index rows = blocks_.log_value().size();
  const LevelTuning& levels = kTuning.levels;
  const ThinningTuning& thinning = kTuning.thinning;
  settings.has_hamiltonian = is_correlated() || !gaussian_.model().effects.empty();
  settings.burn_in = levels.block_burn_in;
  settings.adaptation =
      std::clamp(thinning.trace_work / rows, thinning.shortest_trace, thinning.longest_trace);
  settings.least_thinning =
      std::max(std::min(levels.least_block_work / rows, levels.most_block_sweeps),
               ridges_.is_needed() ? levels.least_ridge_sweeps : 1);
}

void BlockPosition::make_own_moves(Sweep sweep) {
  if (!approximation.is_level) {
    redraw(kTuning.blocks.proposals, sweep.is_safeguard);
    return;
  }
  if (ridges_.is_needed()) follow_ridges();
  redraw(kTuning.levels.block_proposals, /*everywhere=*/true);
}

void BlockPosition::redraw(Index proposals, bool everywhere) {
  update_areas([&](Span tile) {
    tile_.place(area_z(tile), values_);
    blocks_.redraw(proposals, everywhere, random, values_.predictor.data());
    tile_.whiten(values_, area_z(tile));
    return tile_.score(values_);
  });
}

void BlockPosition::follow_ridges() {
  redraw(0, /*everywhere=*/false);  // this refreshes the log values
  Vector shared = blocks_.gathering().reflected(current.shared);
  Vector log_value = blocks_.log_value();
  ridges_.run(hyperparameters(), random, shared, log_value);
  current.shared = blocks_.gathering().reflected(shared);
  factor_->whiten(current.shared, z.data());
  update_areas([&](Span tile) {
    blocks_.adopt(log_value, values_.predictor.data());
    tile_.whiten(values_, area_z(tile));
    return tile_.score(values_);
  });
}

void BlockPosition::hold(const Vector& shared, const Vector& h) {
  set_hyperparameters(h);
  if (std::isfinite(log_weight())) factor_->hold_coefficients(shared);
}

void BlockPosition::resume() {
  if (ridges_.is_needed()) {
    const double largest = kTuning.levels.largest_start;
    for (Vector* each : {&z, &fixed_z_}) *each = each->cwiseMax(-largest).cwiseMin(largest);
  }
  if (settings.has_hamiltonian) {
    evaluate(z, current);
  } else {
    factor_->unwhiten(z.data(), current.shared);
  }
}

}  // namespace smallarea
