#include "smallarea/sampler/sample.hpp"

#include <algorithm>

namespace smallarea {

SampleReport sample(const LatentModel& model, const Output& output, const SampleSettings& settings,
                    double* values, double* latent, Control& control) {
  require(settings.chains > 0 && settings.draws > 0, "chains and draws must be positive");
  const Approximation approximation = approximate(model, control);
  const Index shared_count = model.design.cols();
  const Index latent_count = shared_count + model.hyperparameter_count();
  std::vector<ChainStatistics> statistics(settings.chains);
  std::vector<ChainMonitor> monitors(settings.chains, ChainMonitor(output.size(), settings.draws));

  // A chain's stream depends on its number alone, so the threads cannot affect the draws.
  parallel_for(settings.chains, settings.threads, [&](Index number) {
    const Output::Writer write = output.writer(model, approximation.order);
    Chain chain(approximation, Random(settings.seed, number), control);
    chain.warm_up();
    State& state = chain.state();
    for (Index row = number * settings.draws; row < (number + 1) * settings.draws; ++row) {
      chain.advance();
      double* draw = values + row * output.size();
      write({state.current.shared, state.factor->site_sd(), state.predictor}, state.random, draw);
      monitors[number].add(draw);
      std::ranges::copy(state.current.shared, latent + row * latent_count);
      model.report_hyperparameters(state.factor->hyperparameters(),
                                   latent + row * latent_count + shared_count);
      control.advance();
    }
    statistics[number] = chain.statistics();
  });
  return {statistics, ChainMonitor::screen(monitors)};
}

}  // namespace smallarea
