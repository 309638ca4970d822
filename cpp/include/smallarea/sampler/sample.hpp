// Runs the chains, and hands each draw to whatever turns it into the quantities of interest.
#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "smallarea/sampler/chain.hpp"
#include "smallarea/summary/screening.hpp"

namespace smallarea {

struct Draw {
  const Vector& shared;
  double site_sd;
  const Vector& predictor;  // in the sampler's order of sites
};

class Output {
 public:
  // Writes one draw's `size()` values.
  using Writer = std::function<void(const Draw&, Random&, double*)>;

  virtual ~Output() = default;
  [[nodiscard]] virtual Index size() const = 0;
  // Each chain asks for its own. The sampler's site k is site `order[k]` of `model`.
  [[nodiscard]] virtual Writer writer(const LatentModel& model, const Indices& order) const = 0;
};

struct SampleSettings {
  Index chains;
  Index draws;
  Index sweeps_per_draw;
  Index threads;
  std::uint64_t seed;
};

struct SampleReport {
  std::vector<ChainStatistics> chains;
  Screening screening;  // of the output
};

class Sampler {
 public:
  // Fits the approximation, which every run then shares.
  Sampler(LatentModel model, std::shared_ptr<const Output> output, const Control& control);

  [[nodiscard]] Index output_size() const { return output_->size(); }
  [[nodiscard]] Index latent_size() const {
    return model_.design.cols() + model_.hyperparameter_count();
  }

  // Fills row-major arrays of shape (chain, draw, ...): `values` with the output, and `latent` with
  // the shared unknowns and then the hyperparameters. `control` counts the draws kept.
  SampleReport run(const SampleSettings& settings, double* values, double* latent,
                   Control& control) const;

 private:
  LatentModel model_;
  std::shared_ptr<const Output> output_;
  Approximation approximation_;
};

}  // namespace smallarea
