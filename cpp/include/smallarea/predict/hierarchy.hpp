// Turns a draw of the group-level posterior into one of the HFHB posterior.
//
// Each coarser level is drawn given its own data, and the levels are raked from the top.
// Blocks are summarised as they go by, and not stored.
#pragma once

#include "smallarea/approx/blocks.hpp"
#include "smallarea/benchmark/hierarchy.hpp"
#include "smallarea/mcmc/sampler.hpp"
#include "smallarea/model/multivariate.hpp"
#include "smallarea/summary/sketch.hpp"

namespace smallarea {

// A run keeps this of its blocks, whose draws are not stored, and of its levels' chains.
struct HierarchyRecord {
  HierarchyRecord() = default;
  HierarchyRecord(const SampleSettings& settings, Index block_count, Index coarser_levels)
      : blocks(std::make_shared<Sketches>(settings.chains, block_count, settings.draws)),
        plain_mean(Matrix::Zero(block_count, settings.chains)),
        sweeps(Matrix::Zero(coarser_levels, settings.chains)),
        autocorrelation(sweeps),
        unraked(Vector::Zero(settings.chains)) {}

  std::shared_ptr<Sketches> blocks;
  Matrix plain_mean;  // (block, chain), before the ratio adjustment
  Matrix sweeps;      // (coarser level, chain)
  Matrix autocorrelation;
  Vector unraked;  // each chain's number of draws in which the raking did not converge
};

// Starts and warms up the chain of one coarser level, and notes its thinning in the `records`.
std::unique_ptr<Chain> level_chain(const Approximation& approximation, Index level,
                                   Chain::Monitor monitor, const ChainContext& chain,
                                   std::span<HierarchyRecord> records);

// The totals of a level's areas are those of its groups, and of its other blocks with fresh
// effects.
struct LevelLayout {
  LevelLayout(const Blocks& blocks, const Level& level);

  Index areas;
  Indices group_area;
  Indices unsampled;  // the blocks outside every group
  Indices unsampled_area;
  Vector unsampled_log_size;
  DesignMatrix unsampled_design;

  // `log_unsampled` receives the log totals of the unsampled blocks.
  void draw_totals(Position& position, Vector& log_unsampled, double* out) const;
};

// The hierarchy of one outcome. Its parts are each level, each domain, and then the ratio that
// multiplied the groups of each area in the level above them. With crossed levels no such ratio
// exists, and the last part holds the groups before their adjustment.
class HierarchyOutput final : public Output {
 public:
  // `levels` and `crossed` are as for `Hierarchy`, and `groups` is the pilot of the last level.
  HierarchyOutput(const Blocks& blocks, const std::vector<Level>& levels, const Pilot& groups,
                  std::optional<KnownTotals> known, std::vector<Partition> domains, Index threads,
                  const Control& control, Index crossed);

  void attach(const Approximation& approximation, const Control& control) override;
  [[nodiscard]] std::vector<Index> sizes() const override;
  void prepare(const SampleSettings& settings) override;
  [[nodiscard]] Writer writer(const ChainContext& chain) override;

  // A run fills the record.
  [[nodiscard]] const HierarchyRecord& record() const { return record_; }

 private:
  class ChainWriter;

  std::shared_ptr<const Likelihood> likelihood_;  // the groups', which identifies their model
  Indices group_;                                 // each block's
  Hierarchy hierarchy_;
  std::vector<Partition> domains_;
  std::vector<LevelLayout> layouts_;
  std::vector<std::unique_ptr<const Approximation>> approximations_;  // one per coarser level
  HierarchyRecord record_;
};

struct ReportedOutcome {
  Index rate;
  Vector size;     // each block's
  Indices blocks;  // those to summarise
  Vector known;    // its total in each of the known areas
};

// The hierarchy of several outcomes, in the last period. Its parts are each level, each domain, and
// the groups before their adjustment. In each, an area's outcomes lie side by side.
class OutcomeHierarchy final : public Output {
 public:
  // The `coarser` levels run from the top down to the one above the `groups`, and then come those
  // that are `crossed`.
  OutcomeHierarchy(std::vector<OutcomeLevel> coarser, const Partition& groups,
                   std::vector<ReportedOutcome> outcomes,
                   const std::optional<Partition>& known_areas, std::vector<Partition> domains,
                   Index threads, Index crossed);

  void attach(const Approximation& approximation, const Control& control) override;
  [[nodiscard]] std::vector<Index> sizes() const override;
  void prepare(const SampleSettings& settings) override;
  [[nodiscard]] Writer writer(const ChainContext& chain) override;

  // A run fills one record for each outcome.
  [[nodiscard]] const std::vector<HierarchyRecord>& records() const { return records_; }

 private:
  class ChainWriter;

  std::vector<OutcomeLevel> coarser_;
  std::vector<ReportedOutcome> outcomes_;
  std::vector<Partition> domains_;
  Index threads_;
  Hierarchy hierarchy_;
  Partition groups_;
  Vector sizes_;  // the blocks', which are empty unless the outcomes add up to them
  std::vector<std::unique_ptr<const Approximation>> approximations_;  // one for each coarser level
  std::vector<HierarchyRecord> records_;
};

}  // namespace smallarea
