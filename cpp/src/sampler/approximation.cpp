#include "smallarea/sampler/approximation.hpp"

#include <algorithm>
#include <utility>

#include "smallarea/sampler/propagation.hpp"
#include "smallarea/sampler/rotation.hpp"

namespace smallarea {
namespace {

constexpr double kLargestEasyMisfit = 0.1;

PseudoData reordered(const PseudoData& pseudo, const Indices& order) {
  return {pseudo.value(order), pseudo.precision(order)};
}

HyperProposal proposal_from(const GaussianModel& gaussian, const Propagation& fit, bool is_exact,
                            const Control& control) {
  if (const auto& given = gaussian.model().given) {
    return HyperProposal::fitted_to(*given);  // never drawn from
  }
  Factor factor(gaussian);
  const bool is_rotated = gaussian.basis() != nullptr;
  const LogDensity marginal = tilted_marginal(factor, is_rotated ? Tilt{} : fit.tilt, control);
  const HyperMode mode = climb_to_mode(marginal, fit.hyperparameters);
  if (!std::isfinite(marginal(mode.centre))) throw NumericalFailure();
  return HyperProposal::for_marginal(marginal, mode, is_exact, gaussian.model().has_correlation());
}

Approximation approximate_correlated(const LatentModel& model, const Control& control) {
  const Indices order = first_indices(model.likelihood->sites());
  const Propagation alone = propagate(model.select(order), control);
  auto [gaussian, is_exact] = rotate_to_independence(model, alone, control);
  HyperProposal proposal = proposal_from(*gaussian, alone, is_exact, control);
  return {std::move(gaussian), is_exact, order, order.size(), alone.fits, std::move(proposal)};
}

}  // namespace

Approximation approximate(const LatentModel& model, const Control& control) {
  model.validate();
  const Likelihood& likelihood = *model.likelihood;
  if (likelihood.error_correlation() != nullptr) return approximate_correlated(model, control);

  const Propagation fit = propagate(model, control);
  const bool is_exact = likelihood.is_gaussian();
  Indices order = first_indices(likelihood.sites());
  Index hard_sites = 0;
  if (!is_exact && !likelihood.has_interior()) {
    // Hard sites go first, so that their extra moves run on contiguous memory.
    const Vector misfit = site_misfits(likelihood, fit.fits, fit.cavity);
    const auto is_hard = [&](Index site) { return !(misfit[site] < kLargestEasyMisfit); };
    const std::span sites(order.data(), order.size());
    hard_sites = order.size() - std::ssize(std::ranges::stable_partition(sites, is_hard));
  }
  SiteFits fits{reordered(fit.fits.fitted, order), reordered(fit.fits.own_data, order)};
  auto gaussian = std::make_unique<GaussianModel>(hard_sites > 0 ? model.select(order) : model);
  gaussian->set_pseudo_data(fits.fitted, fit.shared);
  HyperProposal proposal = proposal_from(*gaussian, fit, is_exact, control);
  return {std::move(gaussian), is_exact, order, hard_sites, std::move(fits), std::move(proposal)};
}

}  // namespace smallarea
