// Markov series in time, at any spacing: each level is a multiple of the one before, plus noise.
#pragma once

#include <cstdint>

#include "smallarea/effects/effect.hpp"
#include "smallarea/effects/scale_prior.hpp"
#include "smallarea/effects/uniform_prior.hpp"

namespace smallarea {

// Over a gap d, a random walk gains the variance sd^2 d; its first level is one step from zero.
// An autoregression is stationary with that sd, and has the correlation rho^d.
class TemporalEffect final : public Effect {
 public:
  enum class Process : std::uint8_t { random_walk, autoregression, positive_autoregression };

  // `gap` is each level's distance from the level before it, or zero where a series starts.
  TemporalEffect(Process process, const Vector& gap, const ScalePrior& prior);

  [[nodiscard]] Index size() const override { return kind_.size(); }
  [[nodiscard]] Index hyperparameter_count() const override { return is_walk_ ? 1 : 2; }
  [[nodiscard]] EffectParameters parameters(const double* h) const override;
  [[nodiscard]] double log_prior(const double* h) const override;
  [[nodiscard]] std::vector<Design::Entry> precision_entries() const override;
  void append_precision(EffectParameters parameters, std::vector<double>& values) const override;
  [[nodiscard]] double log_root_determinant(EffectParameters parameters) const override;

 private:
  struct Step {
    double multiple;
    double precision;
  };
  // For each distinct gap.
  [[nodiscard]] std::vector<Step> steps(EffectParameters parameters) const;

  bool is_walk_;
  UniformPrior correlation_;
  ScalePrior prior_;
  std::vector<double> gaps_;  // the distinct ones, from zero up
  std::vector<double> counts_;
  Indices kind_;  // of each level's gap
};

}  // namespace smallarea
