#include "smallarea/model/blocks.hpp"

namespace smallarea {
namespace {

Indices count_members(const Blocks& blocks, const Level& level) {
  const Index count = blocks.size.size();
  require(level.likelihood && level.likelihood->observations() == level.direct_rate.size(),
          "direct_rate must have one value per group");
  require(level.likelihood->parameters.empty() && !blocks.model.has_scale(),
          "a block model cannot have a likelihood with parameters, or an area effect with a scale");
  require(blocks.model.design.rows() == count && level.group.size() == count &&
              level.area.size() == count,
          "design, size, area and group must have one row per block");
  require((blocks.size.array() > 0).all(), "size must be positive");
  require(all_below(level.group.array() + 1, level.direct_rate.size() + 1) &&
              all_below(level.area, level.areas),
          "group and area must be in range");
  Indices lengths = Indices::Zero(level.direct_rate.size());
  for (const Index group : level.group) {
    if (group >= 0) ++lengths[group];
  }
  require((lengths.array() > 0).all(), "every group must have a block");
  return lengths;
}

Indices members(const Segments& segments, const Indices& group) {
  Indices block(segments.total_rows());
  Indices filled = Indices::Zero(segments.count());
  for (Index b = 0; b < group.size(); ++b) {
    if (group[b] >= 0) block[segments.rows(group[b]).first + filled[group[b]]++] = b;
  }
  return block;
}

bool varies(const SparseMatrix& design, Index column, const Segments& segments) {
  for (SparseMatrix::InnerIterator entry(design, column); entry;) {
    const Span rows = segments.rows(segments.run_of(entry.row()));
    const double value = entry.value();
    for (Index row = rows.first; row < rows.end(); ++row, ++entry) {
      if (!entry || entry.row() != row || entry.value() != value) return true;
    }
  }
  return false;
}

SparseMatrix columns_that_vary(SparseMatrix design, const Segments& segments) {
  std::vector<bool> kept(design.cols());
  for (Index j = 0; j < design.cols(); ++j) kept[j] = varies(design, j, segments);
  design.prune([&](Index /*row*/, Index column, double /*value*/) { return kept[column]; });
  return design;
}

SparseMatrix other_columns(const SparseMatrix& design, const Indices& block,
                           const Segments& segments, const SparseMatrix& varying) {
  Indices leader(segments.count());
  for (Index group = 0; group < leader.size(); ++group)
    leader[group] = block[segments.rows(group).first];
  SparseMatrix common = rows_of(design, leader);
  common.prune([&](Index /*row*/, Index column, double /*value*/) {
    return varying.col(column).nonZeros() == 0;
  });
  return common;
}

}  // namespace

BlockGroups::BlockGroups(const Blocks& blocks, const Level& level)
    : likelihood(level.likelihood),
      direct_rate(level.direct_rate),
      segments(count_members(blocks, level)),
      block(members(segments, level.group)),
      size(segments.count()),
      log_share(blocks.size(block)),
      varying_matrix(columns_that_vary(rows_of(blocks.model.design, block), segments)),
      common_matrix(other_columns(blocks.model.design, block, segments, varying_matrix)),
      varying(varying_matrix),
      common(common_matrix) {
  for (Index group = 0; group < size.size(); ++group) {
    const Span rows = segments.rows(group);
    auto shares = log_share.segment(rows.first, rows.count);
    size[group] = shares.sum();
    shares = (shares / size[group]).array().log();
  }
}

}  // namespace smallarea
