#include "smallarea/likelihoods/outcomes/sampler.hpp"

#include <algorithm>
#include <utility>

#include "smallarea/sampler/joint/state.hpp"

namespace smallarea {

void OutcomeOutput::start(const OutcomeModel& model, const GivenValues& /*typical*/,
                          const Control& /*control*/) {
  size_ = model.designs.front().rows() * model.rate_count();
}

OutcomeOutput::Writer OutcomeOutput::writer(const SampleSettings& /*settings*/, Index /*chain*/,
                                            const Control& /*control*/) {
  return [](const OutcomeDraw& draw, std::span<double* const> parts) {
    const Matrix& rates = draw.placed.rates().of_rows;
    for (Index k = 0; k < rates.cols(); ++k) {
      for (Index i = 0; i < rates.rows(); ++i)
        parts[0][draw.placed.sites().row[i] * rates.cols() + k] = rates(i, k);
    }
  };
}

OutcomeSampler::OutcomeSampler(const OutcomeModel& model, const OutcomeLevel& level,
                               std::shared_ptr<OutcomeOutput> output, const Control& control)
    : sites_(std::make_shared<OutcomeSites>(model, level)),
      sampler_(
          [&](JointModel& joint) {
            return fit_outcomes(model.prior, sites_, std::nullopt, joint, control);
          },
          control),
      output_(std::move(output)) {
  require(output_ != nullptr, "output must not be null");
  const JointFit& fit = sampler_.fit();
  output_->start(model,
                 {fit.gaussian->expansion().origin.head(sites_->shared_count()), fit.mode.centre},
                 control);
}

SampleReport OutcomeSampler::run(const SampleSettings& settings, std::span<double* const> parts,
                                 double* latent, Control& control) {
  settings.validate();
  const std::vector<Index> sizes = output_sizes();
  output_->prepare(settings);
  const auto writer_for = [&](Index chain) -> JointSampler::Writer {
    return [&, write = output_->writer(settings, chain, control),
            rows = std::vector<double*>(sizes.size())](Index row, JointState& state) mutable {
      const Vector& x = state.current.shared;
      const auto& likelihood = dynamic_cast<const OutcomeLikelihood&>(*state.private_likelihood);
      likelihood.place(x);
      for (std::size_t k = 0; k < rows.size(); ++k) rows[k] = parts[k] + row * sizes[k];
      write({x, state.hyperparameters(), likelihood}, rows);
      double* out = latent + row * latent_size();
      state.model.report_hyperparameters(state.hyperparameters(),
                                         std::copy_n(x.data(), sites_->shared_count(), out));
      sites_->covariance.report(x.data(), out);
    };
  };
  SampleReport report{sampler_.run(settings, writer_for, control), {}};
  for (std::size_t k = 0; k < sizes.size(); ++k) {
    report.screenings.push_back(screen({parts[k], settings.chains, settings.draws, sizes[k]}));
  }
  return report;
}

}  // namespace smallarea
