#include "smallarea/predict/hierarchy.hpp"

namespace smallarea {
namespace {

Indices outside_groups(const Level& level) {
  Indices blocks((level.group.array() < 0).count());
  for (Index b = 0, next = 0; b < level.group.size(); ++b) {
    if (level.group[b] < 0) blocks[next++] = b;
  }
  return blocks;
}

void add_exponentials(const Vector& logs, const double* factor, const Indices& area, double* out) {
  std::array<double, kTileRows> values;
  for (Span tile; tile.end() < logs.size();) {
    tile = {tile.end(), std::min(kTileRows, logs.size() - tile.end())};
    vector_for(tile.count, [value = values.data(), log = logs.data() + tile.first](Index i) {
      value[i] = lane::exp(log[i]);
    });
    for (Index i = tile.first; i < tile.end(); ++i) {
      out[area[i]] += values[i - tile.first] * (factor != nullptr ? factor[i] : 1);
    }
  }
}

std::vector<Partition> partitions_of(const std::vector<Level>& levels) {
  std::vector<Partition> partitions;
  partitions.reserve(levels.size());
  for (const Level& level : levels) partitions.push_back({level.areas, level.area});
  return partitions;
}

}  // namespace

LevelLayout::LevelLayout(const Blocks& blocks, const Level& level)
    : areas(level.areas),
      group_area(level.direct_rate.size()),
      unsampled(outside_groups(level)),
      unsampled_area(level.area(unsampled)),
      unsampled_log_size(blocks.size(unsampled).array().log()),
      unsampled_design(rows_of(blocks.model.design, unsampled)) {
  for (Index b = 0; b < level.group.size(); ++b) {
    if (level.group[b] >= 0) group_area[level.group[b]] = level.area[b];
  }
}

void LevelLayout::draw_totals(Position& position, Vector& log_unsampled, double* out) const {
  const auto& draw = dynamic_cast<const BlockPosition&>(position);
  const BlockEffects& blocks = draw.blocks();
  log_unsampled.resize(unsampled.size());
  position.random.fill_normal(log_unsampled);
  log_unsampled = unsampled_log_size + draw.area_sd() * log_unsampled;
  unsampled_design.add_product({0, unsampled.size()},
                               blocks.gathering().reflected(draw.current.shared),
                               log_unsampled.data());
  std::fill_n(out, areas, 0.0);
  add_exponentials(blocks.log_rate(), blocks.groups().size.data(), group_area, out);
  add_exponentials(log_unsampled, nullptr, unsampled_area, out);
}

std::unique_ptr<Chain> level_chain(const Approximation& approximation, Index level,
                                   Chain::Monitor monitor, const ChainContext& chain,
                                   std::span<HierarchyRecord> records) {
  // The group level's own sweeps grow for the sake of its hyperparameters, which are held here.
  const auto effort = std::lround(std::sqrt(static_cast<double>(chain.settings.sweeps_per_draw)));
  const Random random(chain.settings.seed, ((level + 1) << 32) + chain.number);
  auto found =
      std::make_unique<Chain>(approximation, std::move(monitor), effort, random, chain.control);
  found->warm_up();
  for (HierarchyRecord& record : records) {
    record.sweeps(level, chain.number) = static_cast<double>(found->sweeps_per_draw());
    record.autocorrelation(level, chain.number) = found->autocorrelation();
  }
  return found;
}

class HierarchyOutput::ChainWriter {
 public:
  ChainWriter(HierarchyOutput& output, const ChainContext& chain)
      : output_(output),
        number_(chain.number),
        draws_(static_cast<double>(chain.settings.draws)),
        log_total_(output.group_.size()),
        total_(log_total_.size()) {
    for (Index level = 0; level < std::ssize(output.approximations_); ++level) {
      const auto log_totals = [this,
                               &layout = output.layouts_[level]](Position& position) -> Vector {
        Vector totals(layout.areas);
        layout.draw_totals(position, log_unsampled_, totals.data());
        return totals(layout.group_area).array().log();
      };
      levels_.push_back(level_chain(*output.approximations_[level], level, log_totals, chain,
                                    {&output.record_, 1}));
    }
  }

  void write(Position& position, std::span<double* const> parts) {
    const std::size_t coarser = levels_.size();
    for (std::size_t level = 0; level < coarser; ++level) {
      levels_[level]->hold(position.current.shared, position.hyperparameters());
      output_.layouts_[level].draw_totals(levels_[level]->advance(), log_unsampled_, parts[level]);
    }
    output_.layouts_.back().draw_totals(position, log_unsampled_, parts[coarser]);
    const Index groups = output_.layouts_.back().areas;
    plain_ = Eigen::Map<const Vector>(parts[coarser], groups);
    if (!output_.hierarchy_.adjust(parts.first(coarser + 1))) ++output_.record_.unraked[number_];
    ratio_ =
        (plain_.array() == 0)
            .select(1, Eigen::Map<const Vector>(parts[coarser], groups).array() / plain_.array());
    write_adjustment(parts.back());

    gather_blocks(required_as<BlockPosition>(position).blocks());
    adjust_blocks();
    (*output_.record_.blocks)[number_].add(total_.data(), log_total_.data());
    for (std::size_t k = 0; k < output_.domains_.size(); ++k) {
      output_.domains_[k].sum(total_.data(), parts[coarser + 1 + k]);
    }
  }

 private:
  void gather_blocks(const BlockEffects& blocks) {
    const BlockGroups& groups = blocks.groups();
    if (log_group_size_.size() == 0) log_group_size_ = groups.size.array().log();
    for (Index row = 0; row < groups.block.size(); ++row) {
      log_total_[groups.block[row]] =
          blocks.log_value()[row] + log_group_size_[groups.segments.run_of(row)];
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

  void write_adjustment(double* out) const {
    if (output_.hierarchy_.is_crossed()) {
      std::ranges::copy(plain_, out);
      return;
    }
    const Partition& parents = output_.hierarchy_.last_parents();
    std::fill_n(out, parents.areas, 1.0);
    for (Index group = 0; group < parents.area.size(); ++group) {
      if (plain_[group] != 0) out[parents.area[group]] = ratio_[group];
    }
  }

  void adjust_blocks() {
    log_ratio_.resize(ratio_.size());
    vector_for(ratio_.size(), [ratio = ratio_.data(), log = log_ratio_.data()](Index group) {
      log[group] = lane::log(ratio[group]);
    });
    for (Index b = 0; b < total_.size(); ++b) {
      total_[b] *= ratio_[output_.group_[b]];
      log_total_[b] += log_ratio_[output_.group_[b]];
    }
  }

  HierarchyOutput& output_;
  Index number_;
  double draws_;
  std::vector<std::unique_ptr<Chain>> levels_;
  Vector log_group_size_;
  Vector log_unsampled_;
  Vector log_total_;
  Vector total_;
  Vector plain_;  // this and the next two have an entry for each group
  Vector ratio_;
  Vector log_ratio_;
};

HierarchyOutput::HierarchyOutput(const Blocks& blocks, const std::vector<Level>& levels,
                                 const Pilot& groups, std::optional<KnownTotals> known,
                                 std::vector<Partition> domains, Index threads,
                                 const Control& control, Index crossed)
    : likelihood_(groups.model.likelihood),
      hierarchy_(partitions_of(levels), std::move(known), crossed),
      domains_(std::move(domains)),
      approximations_(levels.size() - 1) {
  group_ = levels.back().area;
  for (const Partition& domain : domains_) domain.validate(blocks.size.size());
  parallel_for(std::ssize(approximations_), threads, [&](Index level) {
    const Pilot pilot = fit_conditional_pilot(blocks, levels[level], groups, control);
    approximations_[level] = std::make_unique<AreaApproximation>(pilot.model, control);
  });
  for (const Level& level : levels) layouts_.emplace_back(blocks, level);
}

void HierarchyOutput::attach(const Approximation& approximation, const Control& /*control*/) {
  require(required_as<AreaApproximation>(approximation).gaussian->model().likelihood == likelihood_,
          "the approximation must be that of the groups' pilot");
}

std::vector<Index> HierarchyOutput::sizes() const {
  std::vector<Index> sizes;
  sizes.reserve(layouts_.size() + domains_.size() + 1);
  for (const LevelLayout& layout : layouts_) sizes.push_back(layout.areas);
  for (const Partition& domain : domains_) sizes.push_back(domain.areas);
  sizes.push_back(hierarchy_.is_crossed() ? layouts_.back().areas
                                          : hierarchy_.last_parents().areas);
  return sizes;
}

void HierarchyOutput::prepare(const SampleSettings& settings) {
  record_ = {};  // two runs' sketches are never held at once
  record_ = {settings, group_.size(), std::ssize(approximations_)};
}

Output::Writer HierarchyOutput::writer(const ChainContext& chain) {
  return std::bind_front(&ChainWriter::write, std::make_shared<ChainWriter>(*this, chain));
}

}  // namespace smallarea
