// Runs the chains of a model with several outcomes or periods, and stores what is reported.
#pragma once

#include <functional>
#include <memory>
#include <span>
#include <vector>

#include "smallarea/likelihoods/outcomes/fit.hpp"
#include "smallarea/likelihoods/outcomes/likelihood.hpp"
#include "smallarea/sampler/joint/sample.hpp"
#include "smallarea/sampler/sample.hpp"

namespace smallarea {

struct OutcomeDraw {
  const Vector& x;
  const Vector& hyperparameters;  // of the effects
  const OutcomeLikelihood& placed;
};

// As `Output`. By default there is one part: every row's rates, row after row.
class OutcomeOutput : public AnyOutput {
 public:
  using Writer = std::function<void(const OutcomeDraw&, std::span<double* const>)>;

  // Called once, when the approximation is fitted.
  virtual void start(const OutcomeModel& model, const GivenValues& typical, const Control& control);
  [[nodiscard]] virtual std::vector<Index> sizes() const { return {size_}; }
  virtual void prepare(const SampleSettings& /*settings*/) {}
  [[nodiscard]] virtual Writer writer(const SampleSettings& settings, Index chain,
                                      const Control& control);

 private:
  Index size_ = 0;
};

class OutcomeSampler {
 public:
  OutcomeSampler(const OutcomeModel& model, const OutcomeLevel& level,
                 std::shared_ptr<OutcomeOutput> output, const Control& control);

  [[nodiscard]] std::vector<Index> output_sizes() const { return output_->sizes(); }
  [[nodiscard]] Index latent_size() const {
    return sites_->shared_count() + sampler_.fit().mode.centre.size();
  }
  // As `Sampler::run`. In `latent`, the covariance's sds and correlations stand for its
  // coordinates.
  SampleReport run(const SampleSettings& settings, std::span<double* const> parts, double* latent,
                   Control& control);
  [[nodiscard]] std::shared_ptr<JointLikelihood> likelihood() const {
    return sampler_.fit().gaussian->model().likelihood->private_copy();
  }

  [[nodiscard]] Vector typical() const {
    const JointFit& fit = sampler_.fit();
    Vector out(latent_size());
    fit.gaussian->model().report_hyperparameters(
        fit.mode.centre, std::copy_n(fit.mean.data(), sites_->shared_count(), out.data()));
    sites_->covariance.report(fit.mean.data(), out.data());
    return out;
  }

 private:
  std::shared_ptr<const OutcomeSites> sites_;
  JointSampler sampler_;
  std::shared_ptr<OutcomeOutput> output_;
};

}  // namespace smallarea
