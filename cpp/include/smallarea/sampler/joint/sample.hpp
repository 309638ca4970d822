// Runs the chains of a joint model, with the same moves of h and of z as any other.
#pragma once

#include <functional>
#include <vector>

#include "smallarea/sampler/hyper_proposal.hpp"
#include "smallarea/sampler/joint/fit.hpp"
#include "smallarea/sampler/settings.hpp"

namespace smallarea {

struct JointState;

class JointSampler {
 public:
  // It is given each draw, with its number counted over all the chains.
  using Writer = std::function<void(Index, JointState&)>;

  // Fits the approximation from `start`, a rough value of x. Every run then shares it.
  JointSampler(JointModel model, const Vector& start, const Control& control);
  // For a likelihood with its own way to `fit`, which also fills in the model.
  JointSampler(const std::function<JointFit(JointModel&)>& fit, const Control& control);
  JointSampler(const JointSampler&) = delete;
  JointSampler& operator=(const JointSampler&) = delete;

  [[nodiscard]] Index latent_size() const {
    return fit_.mean.size() + model_.hyperparameter_count();
  }
  // Fills a row-major array of shape (chain, draw, x and then the hyperparameters).
  std::vector<ChainStatistics> run(const SampleSettings& settings, double* latent,
                                   Control& control) const;
  // `writer_for` is called once for each chain, on that chain's thread.
  std::vector<ChainStatistics> run(const SampleSettings& settings,
                                   const std::function<Writer(Index)>& writer_for,
                                   Control& control) const;
  [[nodiscard]] const JointFit& fit() const { return fit_; }

 private:
  JointModel model_;
  JointFit fit_;
  HyperProposal proposal_;
};

}  // namespace smallarea
