#include "smallarea/sampler/sample.hpp"

#include <algorithm>
#include <utility>

namespace smallarea {

Sampler::Sampler(LatentModel model, std::shared_ptr<const Output> output, const Control& control)
    : model_(std::move(model)),
      output_(std::move(output)),
      approximation_(approximate(model_, control)) {
  require(output_ != nullptr, "output must not be null");
}

SampleReport Sampler::run(const SampleSettings& settings, double* values, double* latent,
                          Control& control) const {
  require(settings.chains > 0 && settings.draws > 0 && settings.sweeps_per_draw > 0,
          "chains, draws and sweeps_per_draw must be positive");
  control.restart();
  std::vector<ChainStatistics> statistics(settings.chains);
  std::vector<ChainMonitor> monitors(settings.chains, ChainMonitor(output_size(), settings.draws));

  // A chain's stream depends on its number alone, so the threads cannot affect the draws.
  parallel_for(settings.chains, settings.threads, [&](Index number) {
    const Output::Writer write = output_->writer(model_, approximation_.order);
    Chain chain(approximation_, settings.sweeps_per_draw, Random(settings.seed, number), control);
    chain.warm_up();
    State& state = chain.state();
    for (Index row = number * settings.draws; row < (number + 1) * settings.draws; ++row) {
      chain.advance();
      double* draw = values + row * output_size();
      write({state.current.shared, state.factor->site_sd(), state.predictor}, state.random, draw);
      monitors[number].add(draw);
      std::ranges::copy(state.current.shared, latent + row * latent_size());
      model_.report_hyperparameters(state.factor->hyperparameters(),
                                    latent + row * latent_size() + model_.design.cols());
      control.advance();
    }
    statistics[number] = chain.statistics();
  });
  return {statistics, ChainMonitor::screen(monitors)};
}

}  // namespace smallarea
