// The hierarchy of several outcomes.

#include "smallarea/approx/multivariate.hpp"
#include "smallarea/benchmark/raking.hpp"
#include "smallarea/predict/hierarchy.hpp"

namespace smallarea {
namespace {

const OutcomeLikelihood& placed_at(const Position& position) {
  return dynamic_cast<const MultivariatePosition&>(position).likelihood();
}

Vector observed_log_means(Position& position) {
  position.finish_draw();
  const OutcomeLikelihood& placed = placed_at(position);
  return placed.rates().log_mean.reshaped()(placed.groups().observed);
}

}  // namespace

class OutcomeHierarchy::ChainWriter {
 public:
  ChainWriter(OutcomeHierarchy& output, const ChainContext& chain)
      : output_(output),
        number_(chain.number),
        draws_(static_cast<double>(chain.settings.draws)),
        blocks_(output.outcomes_.size(), output.areas_.back().areas),
        known_(output.known_),
        kept_(blocks_.cols(), 2) {
    for (Index level = 0; level < std::ssize(output.approximations_); ++level) {
      levels_.push_back(level_chain(*output.approximations_[level], level, observed_log_means,
                                    chain, output.records_));
    }
  }

  void write(Position& position, std::span<double* const> parts) {
    const std::size_t groups = levels_.size();
    const auto table = [&](std::size_t level) {
      return Table(level > groups ? blocks_.data() : parts[level], blocks_.rows(),
                   output_.areas_[level].areas);
    };
    for (std::size_t level = 0; level <= groups; ++level) {
      if (level < groups) levels_[level]->hold(position.current.shared, position.hyperparameters());
      gather(placed_at(level < groups ? levels_[level]->advance() : position));
      add_up(output_.areas_[level], table(groups + 1), table(level));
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
      add_up(domain, table(groups + 1), {parts[groups + 1 + k], blocks_.rows(), domain.areas});
    }
  }

 private:
  void gather(const OutcomeLikelihood& placed) {
    const Indices& block = placed.groups().row;
    for (Index k = 0; k < blocks_.rows(); ++k) {
      const ReportedOutcome& outcome = output_.outcomes_[k];
      const double* rate = placed.rates().of_rows.col(outcome.rate).data();
      for (Index i = 0; i < block.size(); ++i)
        blocks_(k, block[i]) = outcome.size[block[i]] * rate[i];
    }
  }

  // Each visit finds the totals of that outcome's summarised blocks in the first column of `kept_`.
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
  std::vector<std::unique_ptr<Chain>> levels_;
  Matrix blocks_;  // (outcome, block)
  Matrix known_;
  Matrix kept_;
};

OutcomeHierarchy::OutcomeHierarchy(std::vector<OutcomeLevel> coarser, const Partition& groups,
                                   std::vector<ReportedOutcome> outcomes,
                                   const std::optional<Partition>& known_areas,
                                   std::vector<Partition> domains, Index threads)
    : coarser_(std::move(coarser)),
      outcomes_(std::move(outcomes)),
      domains_(std::move(domains)),
      threads_(threads),
      known_(outcomes_.size(), known_areas ? known_areas->areas : 0) {
  const Index blocks = groups.area.size();
  for (const OutcomeLevel& level : coarser_) areas_.push_back(level.areas);
  areas_.push_back(groups);
  areas_.push_back({blocks, first_indices(blocks)});
  parents_ = parents_of(areas_, known_areas);
  for (const Partition& each : domains_) each.validate(blocks);
  require(!outcomes_.empty(), "outcomes must not be empty");
  for (Index k = 0; k < known_.rows(); ++k) {
    const ReportedOutcome& outcome = outcomes_[k];
    require(outcome.size.size() == blocks && outcome.blocks.size() <= blocks &&
                all_below(outcome.blocks, blocks) && outcome.known.size() == known_.cols(),
            "an outcome must match the blocks and the known areas");
    known_.row(k) = outcome.known;
  }
}

void OutcomeHierarchy::attach(const Approximation& approximation, const Control& control) {
  const OutcomeModel& model = required_as<MultivariateApproximation>(approximation).outcome_model();
  require(model.designs.front().rows() == areas_.back().areas, "the model must have these blocks");
  for (const ReportedOutcome& outcome : outcomes_) {
    require(outcome.rate >= 0 && outcome.rate < model.rate_count(), "rate must be in range");
  }
  sizes_.resize(areas_.size());
  for (std::size_t k = 0; k < areas_.size() && model.response == Response::shares; ++k) {
    sizes_[k].resize(areas_[k].areas);
    areas_[k].sum(outcomes_.front().size.data(), sizes_[k].data());
  }
  approximations_.resize(coarser_.size());
  parallel_for(std::ssize(coarser_), threads_, [&](Index level) {
    approximations_[level] = std::make_unique<MultivariateApproximation>(
        model, coarser_[level], control, &approximation.typical);
  });
}

std::vector<Index> OutcomeHierarchy::sizes() const {
  std::vector<Index> sizes;
  for (std::size_t k = 0; k + 1 < areas_.size(); ++k)
    sizes.push_back(areas_[k].areas * known_.rows());
  const Index groups = sizes.back();
  for (const Partition& domain : domains_) sizes.push_back(domain.areas * known_.rows());
  sizes.push_back(groups);
  return sizes;
}

void OutcomeHierarchy::prepare(const SampleSettings& settings) {
  records_.clear();  // two runs' sketches are never held at once
  for (const ReportedOutcome& outcome : outcomes_) {
    records_.emplace_back(settings, outcome.blocks.size(), std::ssize(coarser_));
  }
}

Output::Writer OutcomeHierarchy::writer(const ChainContext& chain) {
  return std::bind_front(&ChainWriter::write, std::make_shared<ChainWriter>(*this, chain));
}

}  // namespace smallarea
