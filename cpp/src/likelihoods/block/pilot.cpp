#include "smallarea/likelihoods/block/pilot.hpp"

#include <cmath>
#include <utility>

#include "smallarea/likelihoods/block/tile.hpp"
#include "smallarea/math/random.hpp"
#include "smallarea/sampler/propagation.hpp"

namespace smallarea {
namespace {

constexpr int kMostLinearisations = 12;
constexpr int kUndampedRounds = 3;
constexpr int kGapDraws = 8;
constexpr double kSettled = 0.05;
constexpr double kHeldPrecision = 1e8;

// Where the blocks are thought to be. Each effect is the lever times its site's `own_effect`.
struct Guess {
  Vector shared;
  Vector hyperparameters;
  Vector own_effect;
  Vector own_sd;
  Vector lever;
  Matrix shared_errors;  // draws, one per column
};

Matrix draw_errors(const LatentModel& model, const Propagation& fit, const Gathering& gathering) {
  GaussianModel gaussian(model);
  gaussian.set_pseudo_data(fit.fits.fitted, fit.shared);
  Factor factor(gaussian);
  if (!std::isfinite(factor.update(fit.hyperparameters))) throw NumericalFailure();
  Random random(0, 1);
  Matrix errors(fit.shared.size(), kGapDraws);
  Vector z(errors.rows());
  Vector x;
  for (auto error : errors.colwise()) {
    random.fill_normal(z);
    factor.colour(z.data(), x);
    error = gathering.reflected(x - factor.mean());
  }
  return errors;
}

Vector shares_at(const BlockSites& sites, const Guess& guess) {
  Vector share = sites.log_share + sites.varying.times(guess.shared);
  for (Index site = 0; site < sites.segments.count(); ++site) {
    const Span rows = sites.segments.rows(site);
    auto part = share.segment(rows.first, rows.count);
    part += guess.own_effect[site] * guess.lever.segment(rows.first, rows.count);
    part = (part.array() - part.maxCoeff()).exp();
    part /= part.sum();
  }
  return share;
}

// Makes the gap zero on average, over the uncertainty in the effects.
void centre_gap(Linearisation& line, const Guess& guess, double site_sd) {
  const std::vector<Span> tiles = tiles_of(line.length.size());
  BlockTile tile(line, Vector::Zero(line.length.size()), tiles);
  Placement placed(tile.most_sites());
  Vector deviate(tile.most_rows());
  Matrix per_site(tile.most_sites(), 3);
  const Deviates deviates{deviate.data(), per_site.col(0).data(), per_site.col(1).data()};
  double* predictor = per_site.col(2).data();
  Random random(0, 0);
  Vector mean_gap = Vector::Zero(line.length.size());
  for (int draw = 0; draw < kGapDraws; ++draw) {
    const Vector shared = guess.shared + guess.shared_errors.col(draw);
    for (const Span sites : tiles) {
      tile.load(sites, site_sd, shared);
      tile.draw(random, deviates);
      random.fill_normal(predictor, sites.count);
      for (Index i = 0; i < sites.count; ++i) {
        const Index site = sites.first + i;
        const double own = guess.own_effect[site] + guess.own_sd[site] * predictor[i];
        predictor[i] = tile.prior_mean()[i] + own / line.length[site];
      }
      tile.place(predictor, deviates, placed);
      mean_gap.segment(sites.first, sites.count) += placed.gap.head(sites.count) / kGapDraws;
    }
  }
  if (!mean_gap.allFinite()) throw NumericalFailure();
  line.origin = mean_gap;
}

Pilot settle(LatentModel model, const std::shared_ptr<const BlockSites>& sites, Guess guess,
             const Control& control) {
  const Indices every_site = first_indices(sites->size.size());
  guess.own_effect = guess.own_sd = Vector::Zero(every_site.size());
  guess.lever = Vector::Zero(sites->block.size());
  guess.shared_errors = Matrix::Zero(guess.shared.size(), kGapDraws);
  Vector last_weight = guess.lever;
  double last_sd = 0;
  for (int round = 1;; ++round) {
    control.stop_if_cancelled();
    const double sd = model.site_sd(guess.hyperparameters);
    Linearisation line(model, sites, shares_at(*sites, guess));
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
    if (change < kSettled || round == kMostLinearisations) break;

    // The errors' correlations would move the blocks' shares little.
    const LatentModel alone = model.select(every_site);
    const Propagation fit = propagate(alone, control);
    const double step = round <= kUndampedRounds ? 1 : 0.5;
    const Vector own = (fit.posterior.mean - model.design * fit.shared).cwiseProduct(length);
    guess.shared += step * (gathering.reflected(fit.shared) - guess.shared);
    guess.hyperparameters += step * (fit.hyperparameters - guess.hyperparameters);
    guess.own_effect += step * (own - guess.own_effect);
    guess.lever += step * (lever - guess.lever);
    guess.own_sd = fit.posterior.variance.cwiseSqrt()
                       .cwiseMin(model.site_sd(fit.hyperparameters))
                       .cwiseProduct(length);
    guess.shared_errors = draw_errors(alone, fit, gathering);
  }
  return {std::move(model), std::move(guess.shared), std::move(guess.hyperparameters)};
}

// All but the design and the likelihood, which belong to the sites.
LatentModel prior_of(const Blocks& blocks) {
  const LatentModel& model = blocks.model;
  return {Prior(model), nullptr, {}, model.site_prior};
}

}  // namespace

Pilot fit_pilot(const Blocks& blocks, const Level& level, const Control& control) {
  const LatentModel& model = blocks.model;
  model.validate_for(model.design.cols());
  require(model.site_prior.has_value(), "blocks must have effects of their own");
  const Guess start{
      model.prior_mean(), Vector::Constant(model.hyperparameter_count(), -1), {}, {}, {}, {}};
  return settle(prior_of(blocks), std::make_shared<BlockSites>(blocks, level), start, control);
}

Pilot fit_conditional_pilot(const Blocks& blocks, const Level& level, const Pilot& groups,
                            const Control& control) {
  // Their prior cancels from the conditional. A tight one makes the approximation treat them so.
  LatentModel model = prior_of(blocks);
  model.coefficient_mean = groups.shared.head(model.coefficient_mean.size());
  model.coefficient_precision.setIdentity();
  model.coefficient_precision *= kHeldPrecision;
  model.given = groups.hyperparameters;
  const Guess start{groups.shared, groups.hyperparameters, {}, {}, {}, {}};
  return settle(std::move(model), std::make_shared<BlockSites>(blocks, level), start, control);
}

}  // namespace smallarea
