#include "smallarea/likelihoods/block/totals.hpp"

#include <algorithm>
#include <array>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

Indices outside_sites(const Level& level) {
  Indices blocks((level.site.array() < 0).count());
  for (Index b = 0, next = 0; b < level.site.size(); ++b) {
    if (level.site[b] < 0) blocks[next++] = b;
  }
  return blocks;
}

void add_exponentials(const Vector& logs, const double* factor, const Indices& unit, double* out) {
  std::array<double, kTileRows> values;
  for (Span tile; tile.end() < logs.size();) {
    tile = {tile.end(), std::min(kTileRows, logs.size() - tile.end())};
    vector_for(tile.count, [value = values.data(), log = logs.data() + tile.first](Index i) {
      value[i] = lane::exp(log[i]);
    });
    for (Index i = tile.first; i < tile.end(); ++i) {
      out[unit[i]] += values[i - tile.first] * (factor != nullptr ? factor[i] : 1);
    }
  }
}

}  // namespace

UnitLayout::UnitLayout(const Blocks& blocks, const Level& level)
    : units(level.units),
      site_unit(level.direct_rate.size()),
      unsampled(outside_sites(level)),
      unsampled_unit(level.unit(unsampled)),
      unsampled_log_size(blocks.size(unsampled).array().log()),
      unsampled_design(rows_of(blocks.model.design, unsampled)) {
  for (Index b = 0; b < level.site.size(); ++b) {
    if (level.site[b] >= 0) site_unit[level.site[b]] = level.unit[b];
  }
}

void UnitLayout::draw_totals(const BlockInterior& interior, const Vector& shared, double site_sd,
                             Random& random, Vector& log_unsampled, double* out) const {
  log_unsampled.resize(unsampled.size());
  random.fill_normal(log_unsampled);
  log_unsampled = unsampled_log_size + site_sd * log_unsampled;
  unsampled_design.add_product({0, unsampled.size()}, interior.gathering().reflected(shared),
                               log_unsampled.data());
  std::fill_n(out, units, 0.0);
  add_exponentials(interior.log_rate(), interior.sites().size.data(), site_unit, out);
  add_exponentials(log_unsampled, nullptr, unsampled_unit, out);
}

}  // namespace smallarea
