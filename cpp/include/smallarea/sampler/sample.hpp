// Runs the chains, and hands each draw to whatever turns it into the quantities of interest.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "smallarea/sampler/chain.hpp"
#include "smallarea/summary/screening.hpp"

namespace smallarea {

struct Draw {
  const Vector& shared;
  const Vector& hyperparameters;
  double site_sd;
  const Vector& predictor;  // in the sampler's order of sites
  const Interior* interior;
};

struct ChainContext {
  const LatentModel& model;
  const Indices& order;  // the sampler's site k is site `order[k]` of `model`
  const SampleSettings& settings;
  Index number;
  const Control& control;
};

struct AnyOutput {
  virtual ~AnyOutput() = default;
};

// The quantities come in parts, each of which is stored as an array of its own.
class Output : public AnyOutput {
 public:
  // Writes one draw of each part.
  using Writer = std::function<void(const Draw&, Random&, std::span<double* const>)>;

  [[nodiscard]] virtual std::vector<Index> sizes() const = 0;
  // Called once before each run...
  virtual void prepare(const SampleSettings& /*settings*/) {}
  // ...and this once for each chain, on that chain's thread.
  [[nodiscard]] virtual Writer writer(const ChainContext& chain) = 0;
};

struct SampleReport {
  std::vector<ChainStatistics> chains;
  std::vector<Screening> screenings;  // of each part
};

class Sampler {
 public:
  // Fits the approximation, which every run then shares.
  Sampler(LatentModel model, std::shared_ptr<Output> output, const Control& control);

  [[nodiscard]] std::vector<Index> output_sizes() const { return output_->sizes(); }
  [[nodiscard]] Index latent_size() const {
    return model_.design.cols() + model_.hyperparameter_count();
  }
  // Fills row-major arrays of shape (chain, draw, ...): `parts` with the output, and `latent` with
  // the shared unknowns and then the hyperparameters. `control` counts the draws kept.
  SampleReport run(const SampleSettings& settings, std::span<double* const> parts, double* latent,
                   Control& control);

 private:
  LatentModel model_;
  std::shared_ptr<Output> output_;
  Approximation approximation_;
};

}  // namespace smallarea
