#include "smallarea/mcmc/sampler.hpp"

namespace smallarea {
namespace {

HyperProposal proposal_for(const Approximation* approximation, const Control& control) {
  if (approximation == nullptr) throw std::invalid_argument("approximation must not be null");
  // A correlation's far arm needs its ridges traced, if there are few enough dimensions for that.
  const bool traces = approximation->has_correlation &&
                      approximation->mode.centre.size() <= kTuning.proposal.most_curved_dimensions;
  if (approximation->has_rival_sds && !traces)
    return HyperProposal::for_rival_sds(approximation->marginal(control), approximation->mode);
  // A horseshoe's marginal holds only at its typical scales.
  const bool is_exact = approximation->is_exact && !approximation->horseshoe;
  return HyperProposal::for_marginal(approximation->marginal(control), approximation->mode,
                                     is_exact, approximation->has_correlation);
}

}  // namespace

Sampler::Sampler(std::shared_ptr<const Approximation> approximation, std::shared_ptr<Output> output,
                 const Control& control)
    : approximation_(std::move(approximation)),
      output_(std::move(output)),
      proposal_(proposal_for(approximation_.get(), control)) {
  if (output_) output_->attach(*approximation_, control);
}

SampleReport Sampler::run(const SampleSettings& settings, std::span<double* const> parts,
                          double* latent, Control& control) {
  require(settings.chains > 0 && settings.draws > 0 && settings.sweeps_per_draw > 0,
          "chains, draws and sweeps_per_draw must be positive");
  control.restart();
  const std::vector<Index> sizes = output_sizes();
  std::vector<std::vector<ChainMonitor>> monitors;
  monitors.reserve(sizes.size());
  for (const Index size : sizes)
    monitors.emplace_back(settings.chains, ChainMonitor(size, settings.draws));
  if (output_) output_->prepare(settings);

  SampleReport report{std::vector<ChainStatistics>(settings.chains), {}};
  // A chain's stream depends on its number alone, so the threads cannot affect the draws.
  parallel_for(settings.chains, settings.threads, [&](Index number) {
    const Output::Writer write =
        output_ ? output_->writer({*approximation_, settings, number, control}) : nullptr;
    std::vector<double*> rows(sizes.size());
    Chain chain(*approximation_, proposal_, settings.sweeps_per_draw, Random(settings.seed, number),
                control);
    chain.warm_up();
    for (Index row = number * settings.draws; row < (number + 1) * settings.draws; ++row) {
      Position& position = chain.advance();
      for (std::size_t k = 0; k < rows.size(); ++k) rows[k] = parts[k] + row * sizes[k];
      if (write) write(position, rows);
      for (std::size_t k = 0; k < rows.size(); ++k) monitors[k][number].add(rows[k]);
      approximation_->write(position.current.shared, position.hyperparameters(),
                            latent + row * draw_size());
      control.advance();
    }
    report.chains[number] = chain.statistics();
  });
  for (const auto& part : monitors) report.screenings.push_back(ChainMonitor::screen(part));
  return report;
}

}  // namespace smallarea
