// Where a chain is. The posterior of (h, z) is p~(h) N(z; 0, I) exp(remainder).
#pragma once

#include <memory>
#include <utility>

#include "smallarea/math/parallel.hpp"
#include "smallarea/sampler/approximation.hpp"
#include "smallarea/sampler/position.hpp"
#include "smallarea/sampler/site_tile.hpp"

namespace smallarea {

struct State final : Position {
  State(const Approximation& approximation, const Random& random, const Control& control);

  [[nodiscard]] const Vector& hyperparameters() const override { return factor->hyperparameters(); }
  void evaluate(const Vector& moving_z, Evaluation& out) override {
    evaluate(*factor, moving_z, out);
  }
  double try_hyperparameters(const Vector& h, double log_proposal_ratio) override;

  // Changes h and nothing else, and returns the rise in log p~(h). Unless `current` is then
  // evaluated again, `swap_back` must follow.
  double swap_in(const Vector& h);
  void swap_back() { std::swap(factor, other_); }

  // One pass over the data, at this factor and z. Sites that do not move keep the state's own z.
  void evaluate(const Factor& at, const Vector& moving_z, Evaluation& out);

  // A quicker pass at the state's own z, without the gradient. `shared` is working memory.
  double remainder_at(const Factor& at, Vector& shared);
  // A pass that also changes the sites: `update(tile)` leaves scored values in `values`, and
  // returns their remainder. Refreshes `predictor` and `current`.
  template <class Update>
  void update_sites(Update update) {
    pass(*factor, current, [&](Span tile) {
      const double remainder = update(tile);
      predictor.segment(tile.first, tile.count) = values.predictor.head(tile.count);
      return remainder;
    });
  }

  // Independent sites are redrawn one by one, so Hamiltonian steps move only the shared unknowns.
  // Correlated sites move with them.
  [[nodiscard]] bool sites_are_correlated() const { return gaussian.basis() != nullptr; }
  [[nodiscard]] double* site_z(Span tile) {
    return (sites_are_correlated() ? z.data() + gaussian.shared_count() : fixed_z.data()) +
           tile.first;
  }

  const Approximation& approximation;
  const GaussianModel& gaussian;
  const Control& control;

  std::unique_ptr<Factor> factor;
  Vector fixed_z;    // what Hamiltonian steps do not move
  Vector predictor;  // as of the last `update_sites`

  std::unique_ptr<Interior> interior;  // null for most likelihoods
  SiteTile sites;
  SiteValues values;

 private:
  template <class Score>
  void pass(const Factor& at, Evaluation& out, Score score) {
    control.stop_if_cancelled();
    ++passes;
    out.remainder = 0;
    out.gradient.resize(z.size());
    shared_gradient_.setZero();
    double* site_gradient = out.gradient.data() + gaussian.shared_count();
    for (const Span tile : gaussian.tiles()) {
      sites.load(tile, at.site_sd(), out.shared);
      out.remainder += score(tile);
      sites.add_gradient(values, shared_gradient_,
                         sites_are_correlated() ? site_gradient + tile.first : nullptr);
    }
    at.pull_back(shared_gradient_, out.gradient.data());
  }

  Vector shared_gradient_;
  std::unique_ptr<Factor> other_;  // made when h first moves
  Evaluation proposed_;
};

}  // namespace smallarea
