// Turns a draw of the group-level posterior into one of the HFHB posterior.
//
// Each coarser level is drawn given its own data, and the levels are ratio-adjusted from the top.
// The parts are: each level, each domain, and then the ratio that the groups of each unit in the
// level above them were multiplied by. Blocks are summarised as they go by, and not stored.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "smallarea/benchmark/hierarchy.hpp"
#include "smallarea/likelihoods/block/pilot.hpp"
#include "smallarea/likelihoods/block/record.hpp"
#include "smallarea/likelihoods/block/totals.hpp"
#include "smallarea/sampler/sample.hpp"

namespace smallarea {

class HierarchyOutput final : public Output {
 public:
  // `levels` run from coarse to fine, and `groups` is the pilot of the last.
  HierarchyOutput(const Blocks& blocks, const std::vector<Level>& levels, Pilot groups,
                  std::optional<KnownTotals> known, std::vector<Partition> domains, Index threads,
                  const Control& control);

  [[nodiscard]] std::vector<Index> sizes() const override;
  void prepare(const SampleSettings& settings) override;
  [[nodiscard]] Writer writer(const ChainContext& chain) override;

  // After a run.
  [[nodiscard]] const HierarchyRecord& record() const { return record_; }

 private:
  class ChainWriter;

  Pilot groups_;
  Indices group_;  // of each block
  Hierarchy hierarchy_;
  std::vector<Partition> domains_;
  std::vector<UnitLayout> layouts_;
  std::vector<std::unique_ptr<const Approximation>> approximations_;  // of the coarser levels
  HierarchyRecord record_;
};

}  // namespace smallarea
