// Finds where to linearise a level's totals.

#include "smallarea/approx/blocks.hpp"

namespace smallarea {
namespace {

constexpr double kHeldPrecision = 1e8;

// This is where the blocks are thought to be. Each effect is the lever times its `group_effect`.
struct Guess : Point {
  Vector group_effect;
  Vector group_sd;
  Vector lever;
  Matrix shared_errors;  // draws, one per column
};

Matrix draw_errors(const LatentModel& model, const Propagation& fit, const Gathering& gathering) {
  GaussianModel gaussian(model);
  gaussian.set_pseudo_data(fit.fits.fitted, fit.shared);
  AreaFactor factor(gaussian);
  if (!std::isfinite(factor.update(fit.hyperparameters))) throw NumericalFailure();
  Random random(0, 1);
  Matrix errors(fit.shared.size(), kTuning.blocks.gap_draws);
  Vector z(errors.rows());
  Vector x;
  for (auto error : errors.colwise()) {
    random.fill_normal(z);
    factor.unwhiten(z.data(), x);
    error = gathering.reflected(x - factor.mean());
  }
  return errors;
}

Vector shares_at(const BlockGroups& groups, const Guess& guess) {
  Vector share = groups.log_share + groups.varying.times(guess.shared);
  for (Index group = 0; group < groups.segments.count(); ++group) {
    const Span rows = groups.segments.rows(group);
    auto part = share.segment(rows.first, rows.count);
    part += guess.group_effect[group] * guess.lever.segment(rows.first, rows.count);
    part = (part.array() - part.maxCoeff()).exp();
    part /= part.sum();
  }
  return share;
}

// Makes the gap zero on average, over the uncertainty in the effects.
void centre_gap(Linearisation& line, const Guess& guess, double area_sd) {
  const std::vector<Span> tiles = tiles_of(line.length.size());
  BlockTile tile(line, Vector::Zero(line.length.size()), tiles);
  Placement placed(tile.most_groups());
  Vector deviate(tile.most_rows());
  Matrix per_group(tile.most_groups(), 3);
  const Deviates deviates{deviate.data(), per_group.col(0).data(), per_group.col(1).data()};
  double* predictor = per_group.col(2).data();
  Random random(0, 0);
  Vector mean_gap = Vector::Zero(line.length.size());
  for (int draw = 0; draw < kTuning.blocks.gap_draws; ++draw) {
    const Vector shared = guess.shared + guess.shared_errors.col(draw);
    for (const Span groups : tiles) {
      tile.load(groups, area_sd, shared);
      tile.draw(random, deviates);
      random.fill_normal(predictor, groups.count);
      for (Index i = 0; i < groups.count; ++i) {
        const Index group = groups.first + i;
        const double own = guess.group_effect[group] + guess.group_sd[group] * predictor[i];
        predictor[i] = tile.prior_mean()[i] + own / line.length[group];
      }
      tile.place(predictor, deviates, placed);
      mean_gap.segment(groups.first, groups.count) +=
          placed.gap.head(groups.count) / kTuning.blocks.gap_draws;
    }
  }
  if (!mean_gap.allFinite()) throw NumericalFailure();
  line.origin = mean_gap;
}

Pilot settle(LatentModel model, const std::shared_ptr<const BlockGroups>& groups,
             const Point& start, const Control& control) {
  const Indices every_group = first_indices(groups->size.size());
  const Vector zeros = Vector::Zero(every_group.size());
  Guess guess{start, zeros, zeros, Vector::Zero(groups->block.size()),
              Matrix::Zero(start.shared.size(), kTuning.blocks.gap_draws)};
  Vector last_weight = guess.lever;
  double last_sd = 0;
  for (int round = 1;; ++round) {
    control.stop_if_cancelled();
    const double sd = model.area_sd(guess.hyperparameters);
    Linearisation line(model, groups, shares_at(*groups, guess));
    centre_gap(line, guess, sd);
    const double change = (line.weight - last_weight).norm() / line.weight.norm() +
                          std::abs(sd * sd - last_sd * last_sd) / 2;
    last_weight = line.weight;
    last_sd = sd;
    const Vector length = line.length;
    const Vector lever = line.lever;
    const Gathering gathering = line.gathering;
    model.design = line.design;
    model.likelihood = std::make_shared<BlockLikelihood>(std::move(line));
    if (change < kTuning.blocks.settled_change || round == kTuning.blocks.most_linearisations)
      break;

    // The errors' correlations would move the blocks' shares little.
    const LatentModel alone = model.select(every_group);
    const Propagation fit = propagate(alone, control);
    const double step = round <= kTuning.blocks.undamped_rounds ? 1 : 0.5;
    const Vector own = (fit.posterior.mean - model.design * fit.shared).cwiseProduct(length);
    guess.shared += step * (gathering.reflected(fit.shared) - guess.shared);
    guess.hyperparameters += step * (fit.hyperparameters - guess.hyperparameters);
    guess.group_effect += step * (own - guess.group_effect);
    guess.lever += step * (lever - guess.lever);
    guess.group_sd = fit.posterior.variance.cwiseSqrt()
                         .cwiseMin(model.area_sd(fit.hyperparameters))
                         .cwiseProduct(length);
    guess.shared_errors = draw_errors(alone, fit, gathering);
  }
  return {{std::move(guess.shared), std::move(guess.hyperparameters)}, std::move(model)};
}

// Copies all but the design and the likelihood, which belong to the groups.
LatentModel prior_of(const Blocks& blocks) {
  const LatentModel& model = blocks.model;
  return {Prior(model), nullptr, {}, model.area_effect};
}

}  // namespace

Pilot fit_pilot(const Blocks& blocks, const Level& level, const Control& control) {
  const LatentModel& model = blocks.model;
  model.validate_for(model.design.cols());
  require(model.area_effect.has_value(), "blocks must have effects of their own");
  const Point start{model.prior_mean(), Vector::Constant(model.hyperparameter_count(), -1)};
  return settle(prior_of(blocks), std::make_shared<BlockGroups>(blocks, level), start, control);
}

Pilot fit_conditional_pilot(const Blocks& blocks, const Level& level, const Pilot& groups,
                            const Control& control) {
  // The held coefficients' prior cancels. A tight one makes the approximation treat them as held.
  LatentModel model = prior_of(blocks);
  model.coefficient_mean = groups.shared.head(model.coefficient_mean.size());
  model.coefficient_precision.setIdentity();
  model.coefficient_precision *= kHeldPrecision;
  model.given = groups.hyperparameters;

  return settle(std::move(model), std::make_shared<BlockGroups>(blocks, level), groups, control);
}

}  // namespace smallarea
