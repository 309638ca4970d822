#include "smallarea/likelihoods/block/output.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "smallarea/likelihoods/block/level_chain.hpp"
#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

std::vector<Partition> partitions_of(const std::vector<Level>& levels) {
  std::vector<Partition> partitions;
  partitions.reserve(levels.size());
  for (const Level& level : levels) partitions.push_back({level.units, level.unit});
  return partitions;
}

}  // namespace

class HierarchyOutput::ChainWriter {
 public:
  ChainWriter(HierarchyOutput& output, const ChainContext& chain)
      : output_(output),
        number_(chain.number),
        draws_(static_cast<double>(chain.settings.draws)),
        log_total_(output.group_.size()),
        total_(log_total_.size()) {
    // The group level's own sweeps grow for its hyperparameters' sake, which are given here.
    const auto effort = std::lround(std::sqrt(static_cast<double>(chain.settings.sweeps_per_draw)));
    for (Index level = 0; level < std::ssize(output.approximations_); ++level) {
      const Random random(chain.settings.seed, ((level + 1) << 32) + chain.number);
      LevelChain& added = *levels_.emplace_back(std::make_unique<LevelChain>(
          *output.approximations_[level], output.layouts_[level], random, chain.control));
      added.warm_up(output.groups_.shared, output.groups_.hyperparameters, effort);
      output.record_.sweeps(level, number_) = static_cast<double>(added.sweeps_per_draw());
      output.record_.memory(level, number_) = added.memory();
    }
  }

  void write(const Draw& draw, Random& random, std::span<double* const> parts) {
    const std::size_t coarser = levels_.size();
    for (std::size_t level = 0; level < coarser; ++level) {
      levels_[level]->draw(draw.shared, draw.hyperparameters, parts[level]);
    }
    const auto& interior = dynamic_cast<const BlockInterior&>(*draw.interior);
    output_.layouts_.back().draw_totals(interior, draw.shared, draw.site_sd, random, log_unsampled_,
                                        parts[coarser]);
    output_.hierarchy_.adjust(parts.first(coarser + 1), ratio_);
    std::ranges::copy(ratio_, parts.back());

    gather_blocks(interior);
    if (ratio_.size() > 0) adjust_blocks();
    (*output_.record_.blocks)[number_].add(total_.data(), log_total_.data());
    for (std::size_t k = 0; k < output_.domains_.size(); ++k) {
      output_.domains_[k].sum(total_.data(), parts[coarser + 1 + k]);
    }
  }

 private:
  void gather_blocks(const BlockInterior& interior) {
    const BlockSites& sites = interior.sites();
    if (log_site_size_.size() == 0) log_site_size_ = sites.size.array().log();
    for (Index row = 0; row < sites.block.size(); ++row) {
      log_total_[sites.block[row]] =
          interior.log_value()[row] + log_site_size_[sites.segments.run_of(row)];
    }
    const Indices& unsampled = output_.layouts_.back().unsampled;
    for (Index k = 0; k < unsampled.size(); ++k) log_total_[unsampled[k]] = log_unsampled_[k];
    vector_for(total_.size(),
               [total = total_.data(), log_total = log_total_.data(), share = 1 / draws_,
                mean = output_.record_.plain_mean.col(number_).data()](Index b) {
                 total[b] = lane::exp(log_total[b]);
                 mean[b] += share * total[b];
               });
  }

  void adjust_blocks() {
    log_ratio_ = ratio_.array().log();
    const Indices& parents = output_.hierarchy_.last_parents();
    for (Index b = 0; b < total_.size(); ++b) {
      const Index parent = parents[output_.group_[b]];
      total_[b] *= ratio_[parent];
      log_total_[b] += log_ratio_[parent];
    }
  }

  HierarchyOutput& output_;
  Index number_;
  double draws_;
  std::vector<std::unique_ptr<LevelChain>> levels_;
  Vector log_site_size_;
  Vector log_unsampled_;
  Vector log_total_;
  Vector total_;
  Vector ratio_;
  Vector log_ratio_;
};

HierarchyOutput::HierarchyOutput(const Blocks& blocks, const std::vector<Level>& levels,
                                 Pilot groups, std::optional<KnownTotals> known,
                                 std::vector<Partition> domains, Index threads,
                                 const Control& control)
    : groups_(std::move(groups)),
      hierarchy_(partitions_of(levels), std::move(known)),
      domains_(std::move(domains)),
      approximations_(levels.size() - 1) {
  group_ = levels.back().unit;
  for (const Partition& domain : domains_) domain.validate(blocks.size.size());
  parallel_for(std::ssize(approximations_), threads, [&](Index level) {
    const Pilot pilot = fit_conditional_pilot(blocks, levels[level], groups_, control);
    approximations_[level] = std::make_unique<Approximation>(approximate(pilot.model, control));
  });
  for (const Level& level : levels) layouts_.emplace_back(blocks, level);
}

std::vector<Index> HierarchyOutput::sizes() const {
  std::vector<Index> sizes;
  sizes.reserve(layouts_.size() + domains_.size() + 1);
  for (const UnitLayout& layout : layouts_) sizes.push_back(layout.units);
  for (const Partition& domain : domains_) sizes.push_back(domain.units);
  sizes.push_back(hierarchy_.last_parent_count());
  return sizes;
}

void HierarchyOutput::prepare(const SampleSettings& settings) {
  record_ = {};  // two runs' sketches are never held at once
  record_ = {settings, group_.size(), std::ssize(approximations_)};
}

Output::Writer HierarchyOutput::writer(const ChainContext& chain) {
  return [writer = std::make_shared<ChainWriter>(*this, chain)](const Draw& draw, Random& random,
                                                                std::span<double* const> parts) {
    writer->write(draw, random, parts);
  };
}

}  // namespace smallarea
