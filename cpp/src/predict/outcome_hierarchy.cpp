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

Hierarchy hierarchy_of(const std::vector<OutcomeLevel>& coarser, const Partition& groups,
                       const std::vector<ReportedOutcome>& outcomes,
                       const std::optional<Partition>& known_areas, Index crossed) {
  require(!outcomes.empty(), "outcomes must not be empty");
  const Index blocks = groups.area.size();
  Matrix totals(outcomes.size(), known_areas ? known_areas->areas : 0);
  for (Index k = 0; k < totals.rows(); ++k) {
    const ReportedOutcome& outcome = outcomes[k];
    require(outcome.size.size() == blocks && outcome.blocks.size() <= blocks &&
                all_below(outcome.blocks, blocks) && outcome.known.size() == totals.cols(),
            "an outcome must match the blocks and the known areas");
    totals.row(k) = outcome.known;
  }
  std::vector<Partition> levels;
  levels.reserve(coarser.size() + 1);
  for (const OutcomeLevel& level : coarser) levels.push_back(level.areas);
  levels.push_back(groups);
  std::optional<KnownTotals> known;
  if (known_areas) known = KnownTotals{*known_areas, totals.reshaped()};
  return {std::move(levels), std::move(known), crossed, totals.rows()};
}

}  // namespace

class OutcomeHierarchy::ChainWriter {
 public:
  ChainWriter(OutcomeHierarchy& output, const ChainContext& chain)
      : output_(output),
        number_(chain.number),
        draws_(static_cast<double>(chain.settings.draws)),
        blocks_(output.outcomes_.size(), output.groups_.area.size()),
        kept_(blocks_.cols(), 2) {
    for (Index level = 0; level < std::ssize(output.approximations_); ++level) {
      levels_.push_back(level_chain(*output.approximations_[level], level, observed_log_means,
                                    chain, output.records_));
    }
  }

  void write(Position& position, std::span<double* const> parts) {
    const std::size_t groups = levels_.size();
    const Table blocks(blocks_.data(), blocks_.rows(), blocks_.cols());
    const Table of_groups(parts[groups], blocks_.rows(), output_.groups_.areas);
    for (std::size_t level = 0; level <= groups; ++level) {
      if (level < groups) levels_[level]->hold(position.current.shared, position.hyperparameters());
      gather(placed_at(level < groups ? levels_[level]->advance() : position));
      const Partition& areas = output_.hierarchy_.level(static_cast<Index>(level));
      add_up(areas, blocks, {parts[level], blocks_.rows(), areas.areas});
    }
    std::copy_n(parts[groups], of_groups.size(), parts.back());
    for_each_outcome([&](HierarchyRecord& record, Index count) {
      record.plain_mean.col(number_) += kept_.col(0).head(count) / draws_;
    });

    const bool has_converged = output_.hierarchy_.adjust(parts.first(groups + 1));
    rake(output_.groups_, of_groups, output_.sizes_, blocks);
    for_each_outcome([&](HierarchyRecord& record, Index count) {
      if (!has_converged) ++record.unraked[number_];
      vector_for(count, [total = &kept_(0, 0), log = &kept_(0, 1)](Index b) {
        log[b] = lane::log(total[b]);
      });
      (*record.blocks)[number_].add(&kept_(0, 0), &kept_(0, 1));
    });
    for (std::size_t k = 0; k < output_.domains_.size(); ++k) {
      const Partition& domain = output_.domains_[k];
      add_up(domain, blocks, {parts[groups + 1 + k], blocks_.rows(), domain.areas});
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
  Matrix kept_;
};

OutcomeHierarchy::OutcomeHierarchy(std::vector<OutcomeLevel> coarser, const Partition& groups,
                                   std::vector<ReportedOutcome> outcomes,
                                   const std::optional<Partition>& known_areas,
                                   std::vector<Partition> domains, Index threads, Index crossed)
    : coarser_(std::move(coarser)),
      outcomes_(std::move(outcomes)),
      domains_(std::move(domains)),
      threads_(threads),
      hierarchy_(hierarchy_of(coarser_, groups, outcomes_, known_areas, crossed)),
      groups_(groups) {
  for (const Partition& each : domains_) each.validate(groups.area.size());
}

void OutcomeHierarchy::attach(const Approximation& approximation, const Control& control) {
  const OutcomeModel& model = required_as<MultivariateApproximation>(approximation).outcome_model();
  require(model.designs.front().rows() == groups_.area.size(), "the model must have these blocks");
  for (const ReportedOutcome& outcome : outcomes_) {
    require(outcome.rate >= 0 && outcome.rate < model.rate_count(), "rate must be in range");
  }
  if (model.response == Response::shares) {
    sizes_ = outcomes_.front().size;
    hierarchy_.add_up_to(sizes_);
  }
  approximations_.resize(coarser_.size());
  parallel_for(std::ssize(coarser_), threads_, [&](Index level) {
    approximations_[level] = std::make_unique<MultivariateApproximation>(
        model, coarser_[level], control, &approximation.typical);
  });
}

std::vector<Index> OutcomeHierarchy::sizes() const {
  std::vector<Index> sizes;
  sizes.reserve(coarser_.size() + domains_.size() + 2);
  const Index outcomes = std::ssize(outcomes_);
  for (const OutcomeLevel& level : coarser_) sizes.push_back(level.areas.areas * outcomes);
  sizes.push_back(groups_.areas * outcomes);
  for (const Partition& domain : domains_) sizes.push_back(domain.areas * outcomes);
  sizes.push_back(groups_.areas * outcomes);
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
