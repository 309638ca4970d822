// Runs the chains of a joint model, with the same moves of h and of z as any other.
#pragma once

#include <vector>

#include "smallarea/sampler/joint/fit.hpp"
#include "smallarea/sampler/sample.hpp"

namespace smallarea {

class JointSampler {
 public:
  // Fits the approximation from `start`, a rough value of x. Every run then shares it.
  JointSampler(JointModel model, const Vector& start, const Control& control);
  JointSampler(const JointSampler&) = delete;
  JointSampler& operator=(const JointSampler&) = delete;

  [[nodiscard]] Index latent_size() const {
    return fit_.mean.size() + model_.hyperparameter_count();
  }
  // Fills a row-major array of shape (chain, draw, x and then the hyperparameters).
  std::vector<ChainStatistics> run(const SampleSettings& settings, double* latent,
                                   Control& control) const;

 private:
  JointModel model_;
  JointFit fit_;
  HyperProposal proposal_;
};

}  // namespace smallarea
