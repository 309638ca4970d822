// Turns a draw of the group-level posterior into one of the HFHB posterior, for the last period.
//
// The parts are each level, each domain, and the groups before their adjustment. In each, a unit's
// outcomes lie side by side. Blocks are summarised as they go by, and not stored.
#pragma once

#include <deque>
#include <memory>
#include <optional>
#include <vector>

#include "smallarea/likelihoods/block/record.hpp"
#include "smallarea/likelihoods/outcomes/sampler.hpp"

namespace smallarea {

struct ReportedOutcome {
  Index rate;
  Vector size;     // of every block
  Indices blocks;  // those to summarise
  Vector known;    // its total in each of the known units
};

class OutcomeHierarchy final : public OutcomeOutput {
 public:
  // The `coarser` levels run from the top down to the one above the `groups`.
  OutcomeHierarchy(std::vector<OutcomeLevel> coarser, const Partition& groups,
                   std::vector<ReportedOutcome> outcomes,
                   const std::optional<Partition>& known_units, std::vector<Partition> domains,
                   Index threads);

  void start(const OutcomeModel& model, const GivenValues& typical,
             const Control& control) override;
  [[nodiscard]] std::vector<Index> sizes() const override;
  void prepare(const SampleSettings& settings) override;
  [[nodiscard]] Writer writer(const SampleSettings& settings, Index chain,
                              const Control& control) override;

  // Of each outcome, after a run.
  [[nodiscard]] const std::vector<HierarchyRecord>& records() const { return records_; }

 private:
  class ChainWriter;
  struct Conditional {
    JointModel model;
    JointFit fit;
  };

  std::vector<OutcomeLevel> coarser_;
  std::vector<ReportedOutcome> outcomes_;
  std::vector<Partition> domains_;
  Index threads_;
  // For each level and then the blocks:
  std::vector<Partition> units_;    // of the blocks
  std::vector<Partition> parents_;  // the first is empty without known totals
  std::vector<Vector> sizes_;       // empty unless the outcomes add up to them
  Matrix known_;
  GivenValues typical_;
  std::deque<Conditional> conditionals_;
  std::vector<HierarchyRecord> records_;
};

}  // namespace smallarea
