#include "smallarea/sampler/site_move.hpp"

#include <algorithm>
#include <cmath>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

constexpr double kFittedShare = 0.4;
constexpr int kMixtureProposals = 2;

}  // namespace

SiteMove::SiteMove(State& state)
    : state_(state),
      mixture_(state.approximation.fits, state.gaussian.longest_tile(), kFittedShare),
      proposal_(state.gaussian.longest_tile()),
      normal_(state.gaussian.longest_tile()),
      threshold_(normal_.size()),
      scratch_(normal_.size()) {}

void SiteMove::draw_exactly() {
  ++state_.passes;
  for (const Span tile : state_.gaussian.tiles()) {
    state_.sites.load(tile, state_.factor->site_sd(), state_.current.shared);
    double* z = normal_.data();
    if (state_.approximation.is_exact) {
      z = state_.site_z(tile);
      state_.random.refresh_normal(z, tile.count, correlation_);
    } else {
      state_.random.fill_normal(z, tile.count);
    }
    state_.sites.place(z, proposal_);
    state_.predictor.segment(tile.first, tile.count) = proposal_.predictor.head(tile.count);
  }
}

void SiteMove::initialise() {
  draw_exactly();
  const auto alone =
      state_.gaussian.model().likelihood->select(first_indices(state_.gaussian.sites()));
  SiteValues& values = state_.values;
  state_.update_sites([&](Span tile) {
    const double* drawn = state_.predictor.data() + tile.first;
    const double* safe = state_.approximation.fits.own_data.value.data() + tile.first;
    alone->evaluate(tile, drawn, scratch_.data(), values.slope.data());
    for (Index i = 0; i < tile.count; ++i) {
      values.predictor[i] = std::isfinite(scratch_[i]) ? drawn[i] : safe[i];
    }
    state_.sites.whiten(values, state_.site_z(tile));
    return state_.sites.score(values);
  });
}

void SiteMove::run(Index hard_sites, double widening) {
  state_.update_sites([&](Span tile) {
    state_.sites.place(state_.site_z(tile), state_.values);
    if (tile.first < hard_sites) {
      propose_from_mixture({tile.first, std::min(tile.count, hard_sites - tile.first)});
      state_.sites.whiten(state_.values, state_.site_z(tile));
    }
    const double remainder = state_.sites.score(state_.values);
    return state_.sites_are_correlated() ? remainder : propose_from_gaussian(tile, widening);
  });
}

void SiteMove::redraw_interiors(Interior::Effort effort) {
  state_.update_sites([&](Span tile) {
    state_.sites.place(state_.site_z(tile), state_.values);
    state_.interior->redraw(effort, state_.random, state_.values.predictor.data());
    state_.sites.whiten(state_.values, state_.site_z(tile));
    return state_.sites.score(state_.values);
  });
}

void SiteMove::propose_from_mixture(Span sites) {
  scratch_.setConstant(state_.factor->site_sd());
  mixture_.load(sites, state_.sites.prior_mean(), scratch_.data());
  double* held = state_.values.predictor.data();
  double* offered = proposal_.predictor.data();
  for (int round = 0; round < kMixtureProposals; ++round) {
    state_.random.fill_uniform(scratch_.data(), sites.count);
    state_.random.fill_normal(normal_.data(), sites.count);
    mixture_.place(scratch_.data(), normal_.data(), offered);
    state_.random.fill_log_uniform(threshold_.data(), sites.count);
    mixture_.log_weight(held, scratch_.data());
    threshold_.head(sites.count) += scratch_.head(sites.count);
    mixture_.log_weight(offered, scratch_.data());
    threshold_.head(sites.count) -= scratch_.head(sites.count);
    state_.gaussian.model().likelihood->accept_in_turn(sites, offered, threshold_.data(), held);
  }
}

double SiteMove::propose_from_gaussian(Span tile, double widening) {
  state_.random.fill_normal(normal_.data(), tile.count);
  vector_for(tile.count, [correlation = correlation_, z = state_.site_z(tile), out = normal_.data(),
                          spread = widening * std::sqrt(1 - correlation_ * correlation_)](Index i) {
    out[i] = correlation * z[i] + spread * out[i];
  });
  const double tail_credit = (1 - 1 / (widening * widening)) / 2;
  state_.sites.place(normal_.data(), proposal_);
  state_.sites.score(proposal_);
  state_.random.fill_log_uniform(threshold_.data(), tile.count);
  SiteValues& held = state_.values;
  return vector_sum(
      tile.count,
      [=, threshold = threshold_.data(), z = state_.site_z(tile), new_z = normal_.data(),
       predictor = held.predictor.data(), new_predictor = proposal_.predictor.data(),
       remainder = held.remainder.data(), new_remainder = proposal_.remainder.data(),
       slope = held.slope.data(), new_slope = proposal_.slope.data()](Index i) {
        const double credit = tail_credit * (z[i] * z[i] - new_z[i] * new_z[i]);
        const bool accepted = new_remainder[i] - remainder[i] + credit > threshold[i];
        z[i] = lane::choose(accepted, new_z[i], z[i]);
        predictor[i] = lane::choose(accepted, new_predictor[i], predictor[i]);
        slope[i] = lane::choose(accepted, new_slope[i], slope[i]);
        return lane::choose(accepted, new_remainder[i], remainder[i]);
      });
}

}  // namespace smallarea
