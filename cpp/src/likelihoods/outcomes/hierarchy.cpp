#include "smallarea/likelihoods/outcomes/hierarchy.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "smallarea/benchmark/raking.hpp"
#include "smallarea/likelihoods/outcomes/level_chain.hpp"
#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {

class OutcomeHierarchy::ChainWriter {
 public:
  ChainWriter(OutcomeHierarchy& output, const SampleSettings& settings, Index number,
              const Control& control)
      : output_(output),
        number_(number),
        draws_(static_cast<double>(settings.draws)),
        blocks_(output.outcomes_.size(), output.units_.back().units),
        known_(output.known_),
        kept_(blocks_.cols(), 2) {
    const auto effort = std::lround(std::sqrt(static_cast<double>(settings.sweeps_per_draw)));
    for (Index level = 0; level < std::ssize(output.conditionals_); ++level) {
      const Random random(settings.seed, ((level + 1) << 32) + number);
      const Forgetting& found = levels_
                                    .emplace_back(*output.conditionals_[level].fit.gaussian,
                                                  output.typical_, effort, random, control)
                                    .forgetting();
      for (auto& record : output.records_) {
        record.sweeps(level, number) = static_cast<double>(found.sweeps);
        record.memory(level, number) = found.memory;
      }
    }
  }

  void write(const OutcomeDraw& draw, std::span<double* const> parts) {
    const std::size_t groups = levels_.size();
    const auto table = [&](std::size_t level) {
      return Table(level > groups ? blocks_.data() : parts[level], blocks_.rows(),
                   output_.units_[level].units);
    };
    for (std::size_t level = 0; level <= groups; ++level) {
      gather(level < groups ? levels_[level].draw(draw.x, draw.hyperparameters) : draw.placed);
      add_up(output_.units_[level], table(groups + 1), table(level));
    }
    std::copy_n(parts[groups], table(groups).size(), parts.back());
    for_each_outcome([&](HierarchyRecord& record, Index count) {
      record.plain_mean.col(number_) += kept_.col(0).head(count) / draws_;
    });

    for (std::size_t level = known_.size() > 0 ? 0 : 1; level <= groups + 1; ++level) {
      const Table targets =
          level == 0 ? Table(known_.data(), known_.rows(), known_.cols()) : table(level - 1);
      rake(output_.parents_[level], targets, output_.sizes_[level], table(level));
    }
    for_each_outcome([&](HierarchyRecord& record, Index count) {
      vector_for(count, [total = &kept_(0, 0), log = &kept_(0, 1)](Index b) {
        log[b] = lane::log(total[b]);
      });
      (*record.blocks)[number_].add(&kept_(0, 0), &kept_(0, 1));
    });
    for (std::size_t k = 0; k < output_.domains_.size(); ++k) {
      const Partition& domain = output_.domains_[k];
      add_up(domain, table(groups + 1), {parts[groups + 1 + k], blocks_.rows(), domain.units});
    }
  }

 private:
  void gather(const OutcomeLikelihood& placed) {
    const Indices& block = placed.sites().row;
    for (Index k = 0; k < blocks_.rows(); ++k) {
      const ReportedOutcome& outcome = output_.outcomes_[k];
      const double* rate = placed.rates().of_rows.col(outcome.rate).data();
      for (Index i = 0; i < block.size(); ++i)
        blocks_(k, block[i]) = outcome.size[block[i]] * rate[i];
    }
  }

  // With the totals of that outcome's summarised blocks in the first column of `kept_`.
  template <class Visitor>
  void for_each_outcome(Visitor visitor) {
    for (Index k = 0; k < blocks_.rows(); ++k) {
      const Indices& chosen = output_.outcomes_[k].blocks;
      for (Index i = 0; i < chosen.size(); ++i) kept_(i, 0) = blocks_(k, chosen[i]);
      visitor(output_.records_[k], chosen.size());
    }
  }

  OutcomeHierarchy& output_;
  Index number_;
  double draws_;
  std::deque<OutcomeLevelChain> levels_;
  Matrix blocks_;  // (outcome, block)
  Matrix known_;
  Matrix kept_;
};

OutcomeHierarchy::OutcomeHierarchy(std::vector<OutcomeLevel> coarser, const Partition& groups,
                                   std::vector<ReportedOutcome> outcomes,
                                   const std::optional<Partition>& known_units,
                                   std::vector<Partition> domains, Index threads)
    : coarser_(std::move(coarser)),
      outcomes_(std::move(outcomes)),
      domains_(std::move(domains)),
      threads_(threads),
      known_(outcomes_.size(), known_units ? known_units->units : 0) {
  const Index blocks = groups.unit.size();
  for (const OutcomeLevel& level : coarser_) units_.push_back(level.units);
  units_.push_back(groups);
  units_.push_back({blocks, first_indices(blocks)});
  parents_ = parents_of(units_, known_units);
  for (const Partition& each : domains_) each.validate(blocks);
  require(!outcomes_.empty(), "outcomes must not be empty");
  for (Index k = 0; k < known_.rows(); ++k) {
    const ReportedOutcome& outcome = outcomes_[k];
    require(outcome.size.size() == blocks && outcome.blocks.size() <= blocks &&
                all_below(outcome.blocks, blocks) && outcome.known.size() == known_.cols(),
            "an outcome must match the blocks and the known units");
    known_.row(k) = outcome.known;
  }
}

void OutcomeHierarchy::start(const OutcomeModel& model, const GivenValues& typical,
                             const Control& control) {
  require(model.designs.front().rows() == units_.back().units, "the model must have these blocks");
  for (const ReportedOutcome& outcome : outcomes_) {
    require(outcome.rate >= 0 && outcome.rate < model.rate_count(), "rate must be in range");
  }
  sizes_.resize(units_.size());
  for (std::size_t k = 0; k < units_.size() && model.response == Response::shares; ++k) {
    sizes_[k].resize(units_[k].units);
    units_[k].sum(outcomes_.front().size.data(), sizes_[k].data());
  }
  typical_ = typical;
  conditionals_.resize(coarser_.size());
  parallel_for(std::ssize(coarser_), threads_, [&](Index level) {
    const auto sites = std::make_shared<OutcomeSites>(model, coarser_[level]);
    Conditional& found = conditionals_[level];
    found.fit = fit_outcomes(model.prior, sites, typical, found.model, control);
  });
}

std::vector<Index> OutcomeHierarchy::sizes() const {
  std::vector<Index> sizes;
  for (std::size_t k = 0; k + 1 < units_.size(); ++k)
    sizes.push_back(units_[k].units * known_.rows());
  const Index groups = sizes.back();
  for (const Partition& domain : domains_) sizes.push_back(domain.units * known_.rows());
  sizes.push_back(groups);
  return sizes;
}

void OutcomeHierarchy::prepare(const SampleSettings& settings) {
  records_.clear();  // two runs' sketches are never held at once
  for (const ReportedOutcome& outcome : outcomes_) {
    records_.emplace_back(settings, outcome.blocks.size(), std::ssize(coarser_));
  }
}

OutcomeOutput::Writer OutcomeHierarchy::writer(const SampleSettings& settings, Index chain,
                                               const Control& control) {
  return
      [writer = std::make_shared<ChainWriter>(*this, settings, chain, control)](
          const OutcomeDraw& draw, std::span<double* const> parts) { writer->write(draw, parts); };
}

}  // namespace smallarea
