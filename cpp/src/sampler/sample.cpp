#include "smallarea/sampler/sample.hpp"

#include <algorithm>
#include <utility>

namespace smallarea {

Sampler::Sampler(LatentModel model, std::shared_ptr<Output> output, const Control& control)
    : model_(std::move(model)),
      output_(std::move(output)),
      approximation_(approximate(model_, control)) {
  require(output_ != nullptr, "output must not be null");
}

SampleReport Sampler::run(const SampleSettings& settings, std::span<double* const> parts,
                          double* latent, Control& control) {
  settings.validate();
  control.restart();
  std::vector<ChainStatistics> statistics(settings.chains);
  const std::vector<Index> sizes = output_sizes();
  std::vector<std::vector<ChainMonitor>> monitors;
  monitors.reserve(sizes.size());
  for (const Index size : sizes) {
    monitors.emplace_back(settings.chains, ChainMonitor(size, settings.draws));
  }
  output_->prepare(settings);

  // A chain's stream depends on its number alone, so the threads cannot affect the draws.
  parallel_for(settings.chains, settings.threads, [&](Index number) {
    const Output::Writer write =
        output_->writer({model_, approximation_.order, settings, number, control});
    std::vector<double*> rows(sizes.size());
    Chain chain(approximation_, settings.sweeps_per_draw, Random(settings.seed, number), control);
    chain.warm_up();
    State& state = chain.state();
    for (Index row = number * settings.draws; row < (number + 1) * settings.draws; ++row) {
      chain.advance();
      for (std::size_t k = 0; k < rows.size(); ++k) rows[k] = parts[k] + row * sizes[k];
      write({state.current.shared, state.factor->hyperparameters(), state.factor->site_sd(),
             state.predictor, state.interior.get()},
            state.random, rows);
      for (std::size_t k = 0; k < rows.size(); ++k) monitors[k][number].add(rows[k]);
      std::ranges::copy(state.current.shared, latent + row * latent_size());
      model_.report_hyperparameters(state.factor->hyperparameters(),
                                    latent + row * latent_size() + model_.design.cols());
      control.advance();
    }
    statistics[number] = chain.statistics();
  });
  SampleReport report{statistics, {}};
  for (const auto& part : monitors) report.screenings.push_back(ChainMonitor::screen(part));
  return report;
}

}  // namespace smallarea
