#include "smallarea/likelihoods/block/interior.hpp"

#include <algorithm>
#include <cmath>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr double kFittedProposalShare = 0.9;
constexpr double kLeastEasyAcceptance = 0.75;
// The few sites below this rely on the walk alone, and would be the slowest of all.
constexpr double kStuckAcceptance = 0.45;
constexpr Index kStuckWalks = 4;
// A log total this far above its prior mean tends to come from one large block, which gives the
// independent proposals' weights a heavy tail however often they are accepted.
constexpr double kHighExcess = 0.2;
// So does a total that the data hold, when the effects' variance times the data's weight is this.
constexpr double kSkewedVariance = 0.4;
// The walk works on the values themselves, which would underflow below this.
constexpr double kLeastWalkedLog = -600;

// The rate whose sampling variance the walk assumes, where that variance depends on the rate.
Vector variance_near_data(const Likelihood& likelihood) {
  const Vector log_rate = likelihood.start();
  return (2 * log_rate).array().exp() / likelihood.information(log_rate).array();
}

Vector high_thresholds(const Linearisation& line, const Vector& variance) {
  const Eigen::ArrayXd at_least = (line.sites->direct_rate - variance.cwiseSqrt()).cwiseMax(1e-300);
  return (at_least.log() - kHighExcess - line.origin.array()) / line.length.array();
}

}  // namespace

BlockInterior::BlockInterior(const Linearisation& linearisation, const Approximation& approximation,
                             Random& random)
    : sites_(*linearisation.sites),
      gathering_(linearisation.gathering),
      precision_(approximation.fits.fitted.precision),
      tile_(linearisation, precision_, approximation.gaussian->tiles()),
      mixture_(approximation.fits, tile_.most_sites(), kFittedProposalShare),
      walk_(tile_.most_rows()),
      walk_variance_(variance_near_data(*sites_.likelihood)),
      high_below_(high_thresholds(linearisation, walk_variance_)),
      walks_(Indices::Ones(sites_.size.size())),
      deviate_(sites_.block.size()),
      deviate_sum_(sites_.size.size()),
      deviate_mean_(sites_.size.size()),
      log_rate_(sites_.size.size()),
      log_value_(sites_.block.size()),
      offers_(Vector::Zero(sites_.size.size())),
      acceptances_(offers_),
      held_(tile_.most_sites()),
      offered_(tile_.most_sites()),
      held_weight_(tile_.most_sites()),
      offered_weight_(tile_.most_sites()),
      offered_predictor_(tile_.most_sites()),
      offered_deviate_(tile_.most_rows()),
      offered_sum_(tile_.most_sites()),
      offered_mean_(tile_.most_sites()),
      threshold_(tile_.most_sites()),
      scratch_(tile_.most_sites()),
      centre_(tile_.most_rows()) {
  random.fill_normal(deviate_);
  sites_.segments.sum(sites_.segments.all(), deviate_.data(), linearisation.weight.data(),
                      deviate_sum_.data(), deviate_mean_.data());
}

Deviates BlockInterior::held_deviates() {
  const Index first = tile_.tile().first;
  return {deviate_.data() + tile_.rows().first, deviate_sum_.data() + first,
          deviate_mean_.data() + first};
}

bool BlockInterior::accepts_under(Index site, double rate) const {
  return acceptances_[site] < rate * (offers_[site] - 1);
}

Index BlockInterior::hard_sites() const {
  return std::ranges::count_if(first_indices(offers_.size()), [&](Index site) {
    return accepts_under(site, kLeastEasyAcceptance);
  });
}

void BlockInterior::load(Span tile, double site_sd, const Vector& shared) {
  if (gathering_.is_identity()) {
    tile_.load(tile, site_sd, shared);
  } else {
    tile_.load(tile, site_sd, gathering_.reflected(shared));
  }
}

void BlockInterior::add_gradient(Vector& shared_gradient) {
  if (!gathering_.is_identity()) shared_gradient = gathering_.reflected(shared_gradient);
  tile_.add_gradient(shared_gradient);
  if (!gathering_.is_identity()) shared_gradient = gathering_.reflected(shared_gradient);
}

void BlockInterior::evaluate(const double* predictor, double* terms, double* slope) {
  const Span tile = tile_.tile();
  tile_.place(predictor, held_deviates(), held_);
  sites_.likelihood->evaluate(tile, held_.log_rate.data(), terms, slope);
  vector_for(tile.count,
             [=, ratio = held_.log_prior_ratio.data()](Index i) { terms[i] += ratio[i]; });
  tile_.chain_slope(held_, slope);
}

void BlockInterior::redraw(Effort effort, Random& random, double* predictor) {
  const Span tile = tile_.tile();
  scratch_.setConstant(tile_.site_sd());
  mixture_.load(tile, tile_.prior_mean(), scratch_.data());
  tile_.place(predictor, held_deviates(), held_);
  mixture_.log_weight(predictor, held_weight_.data());
  for (Index k = 0; k < effort.proposals; ++k) propose(random, predictor);
  tile_.log_values(held_, held_deviates(), log_value_.data() + tile_.rows().first);
  log_rate_.segment(tile.first, tile.count) = held_.log_rate.head(tile.count);
  walk(effort.walk_everywhere, random, predictor);
}

void BlockInterior::adopt(const Vector& log_value, double* predictor) {
  for (Index i = 0; i < tile_.tile().count; ++i) {
    const Span rows = tile_.rows(i);
    const auto own = log_value.segment(tile_.rows().first + rows.first, rows.count);
    auto effects = centre_.head(rows.count);
    tile_.centres(i, effects.data());
    effects = (own - effects) / tile_.site_sd();
    const double log_rate = std::log(own.array().exp().sum());
    predictor[i] = tile_.adopt(i, effects.data(), log_rate, held_deviates());
  }
}

void BlockInterior::propose(Random& random, double* predictor) {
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
  sites_.likelihood->accept_in_turn(tile, offered_.log_rate.data(), threshold, scratch);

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

// The walk takes the site's error as independent, with a known variance. Its result is then a
// proposal for the true likelihood, which accepts it outright when that is so.
void BlockInterior::walk(bool everywhere, Random& random, double* predictor) {
  const Span tile = tile_.tile();
  const double sd = tile_.site_sd();
  double* log_value = log_value_.data() + tile_.rows().first;
  double* log_rate = log_rate_.data() + tile.first;
  bool walked = false;
  for (Index i = 0; i < tile.count; ++i) {
    scratch_[i] = log_rate[i];
    threshold_[i] = kInfinity;
    const bool is_high = tile_.prior_mean()[i] < high_below_[tile.first + i];
    const double odds = sd * sd * precision_[tile.first + i];
    const bool is_skewed = sd * sd * odds > kSkewedVariance * (1 + odds);
    const bool is_hard = accepts_under(tile.first + i, kLeastEasyAcceptance);
    if (!everywhere && !is_high && !is_skewed && !is_hard) continue;
    const Span rows = tile_.rows(i);
    double* centre = centre_.data() + rows.first;
    double* effects = offered_deviate_.data() + rows.first;
    tile_.centres(i, centre);
    if (*std::max_element(centre, centre + rows.count) < kLeastWalkedLog) continue;
    for (Index b = 0; b < rows.count; ++b)
      effects[b] = (log_value[rows.first + b] - centre[b]) / sd;
    const BlockWalk::Site site{
        rows.count, centre, sd, sites_.direct_rate[tile.first + i], walk_variance_[tile.first + i],
        is_high};
    const bool is_stuck = !everywhere && accepts_under(tile.first + i, kStuckAcceptance);
    const Index steps = std::max(walks_[tile.first + i], is_stuck ? kStuckWalks : 1);
    const auto [before, rate] = walk_.run(site, steps, random, effects);
    // The next number up tells an accepted walk that kept the total from a refused one.
    scratch_[i] = std::log(rate);
    if (scratch_[i] == log_rate[i]) scratch_[i] = std::nextafter(scratch_[i], kInfinity);
    threshold_[i] = random.log_uniform() + site.log_likelihood(rate) - site.log_likelihood(before);
    walked = true;
  }
  if (!walked) return;
  sites_.likelihood->accept_in_turn(tile, scratch_.data(), threshold_.data(), log_rate);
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

}  // namespace smallarea
