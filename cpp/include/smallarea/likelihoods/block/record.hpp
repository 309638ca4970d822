// What a run of a hierarchy keeps of its blocks, whose draws are not stored, and of its inner
// chains.
#pragma once

#include <memory>

#include "smallarea/sampler/settings.hpp"
#include "smallarea/summary/sketch.hpp"

namespace smallarea {

struct HierarchyRecord {
  HierarchyRecord() = default;
  HierarchyRecord(const SampleSettings& settings, Index block_count, Index coarser_levels)
      : blocks(std::make_shared<Sketches>(settings.chains, block_count, settings.draws)),
        plain_mean(Matrix::Zero(block_count, settings.chains)),
        sweeps(Matrix::Zero(coarser_levels, settings.chains)),
        memory(sweeps) {}

  std::shared_ptr<Sketches> blocks;
  Matrix plain_mean;  // (block, chain), before the ratio adjustment
  Matrix sweeps;      // (coarser level, chain)
  Matrix memory;
};

}  // namespace smallarea
