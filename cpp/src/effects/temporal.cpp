#include "smallarea/effects/temporal.hpp"

#include <algorithm>
#include <cmath>

namespace smallarea {

TemporalEffect::TemporalEffect(Process process, const Vector& gap, const ScalePrior& prior)
    : is_walk_(process == Process::random_walk),
      correlation_{process == Process::autoregression ? -1.0 : 0.0},
      prior_(prior),
      gaps_(gap.begin(), gap.end()),
      kind_(gap.size()) {
  require(gap.size() > 0 && gap[0] == 0 && gap.allFinite() && gap.minCoeff() >= 0,
          "gap must start at zero, and never be negative");
  std::ranges::sort(gaps_);
  gaps_.erase(std::ranges::unique(gaps_).begin(), gaps_.end());
  counts_.resize(gaps_.size());
  for (Index j = 0; j < gap.size(); ++j) {
    kind_[j] = std::ranges::lower_bound(gaps_, gap[j]) - gaps_.begin();
    ++counts_[kind_[j]];
  }
}

EffectParameters TemporalEffect::parameters(const double* h) const {
  return {prior_.sd(h[0]), is_walk_ ? 1 : correlation_.value(h[1])};
}

double TemporalEffect::log_prior(const double* h) const {
  return prior_.log_density(h[0]) + (is_walk_ ? 0 : UniformPrior::log_density(h[1]));
}

std::vector<TemporalEffect::Step> TemporalEffect::steps(EffectParameters parameters) const {
  const auto [sd, rho] = parameters;
  std::vector<Step> found{{0, 1 / (sd * sd)}};
  for (std::size_t k = 1; k < gaps_.size(); ++k) {
    const double multiple = is_walk_ ? 1 : std::pow(rho, gaps_[k]);
    found.push_back({multiple, 1 / (sd * sd * (is_walk_ ? gaps_[k] : 1 - multiple * multiple))});
  }
  return found;
}

std::vector<Design::Entry> TemporalEffect::precision_entries() const {
  std::vector<Design::Entry> entries;
  for (Index j = 0; j < size(); ++j) {
    if (kind_[j] > 0) entries.emplace_back(j - 1, j);
    entries.emplace_back(j, j);
  }
  return entries;
}

void TemporalEffect::append_precision(EffectParameters parameters,
                                      std::vector<double>& values) const {
  const std::vector<Step> of_kind = steps(parameters);
  for (const Index kind : kind_) {
    const auto [multiple, precision] = of_kind[kind];
    if (kind > 0) {
      values.back() += multiple * multiple * precision;
      values.push_back(-multiple * precision);
    }
    values.push_back(precision);
  }
}

double TemporalEffect::log_root_determinant(EffectParameters parameters) const {
  const std::vector<Step> of_kind = steps(parameters);
  double sum = 0;
  for (std::size_t k = 0; k < of_kind.size(); ++k)
    sum += counts_[k] * std::log(of_kind[k].precision);
  return sum / 2;
}

}  // namespace smallarea
