#include "smallarea/likelihoods/block/sites.hpp"

#include <cmath>
#include <vector>

namespace smallarea {
namespace {

Indices count_members(const Blocks& blocks, const Level& level) {
  const Index count = blocks.size.size();
  require(level.likelihood && level.likelihood->sites() == level.direct_rate.size(),
          "direct_rate must have one value per site");
  require(blocks.model.design.rows() == count && level.site.size() == count &&
              level.unit.size() == count,
          "design, size, unit and site must have one row per block");
  require((blocks.size.array() > 0).all(), "size must be positive");
  require(all_below(level.site.array() + 1, level.direct_rate.size() + 1) &&
              all_below(level.unit, level.units),
          "site and unit must be in range");
  Indices lengths = Indices::Zero(level.direct_rate.size());
  for (const Index site : level.site) {
    if (site >= 0) ++lengths[site];
  }
  require((lengths.array() > 0).all(), "every site must have a block");
  return lengths;
}

Indices members(const Segments& segments, const Indices& site) {
  Indices block(segments.total_rows());
  Indices filled = Indices::Zero(segments.count());
  for (Index b = 0; b < site.size(); ++b) {
    if (site[b] >= 0) block[segments.rows(site[b]).first + filled[site[b]]++] = b;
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
  for (Index site = 0; site < leader.size(); ++site)
    leader[site] = block[segments.rows(site).first];
  SparseMatrix common = rows_of(design, leader);
  common.prune([&](Index /*row*/, Index column, double /*value*/) {
    return varying.col(column).nonZeros() == 0;
  });
  return common;
}

}  // namespace

BlockSites::BlockSites(const Blocks& blocks, const Level& level)
    : likelihood(level.likelihood),
      direct_rate(level.direct_rate),
      segments(count_members(blocks, level)),
      block(members(segments, level.site)),
      size(segments.count()),
      log_share(blocks.size(block)),
      varying_matrix(columns_that_vary(rows_of(blocks.model.design, block), segments)),
      common_matrix(other_columns(blocks.model.design, block, segments, varying_matrix)),
      varying(varying_matrix),
      common(common_matrix) {
  for (Index site = 0; site < size.size(); ++site) {
    const Span rows = segments.rows(site);
    auto shares = log_share.segment(rows.first, rows.count);
    size[site] = shares.sum();
    shares = (shares / size[site]).array().log();
  }
}

}  // namespace smallarea
