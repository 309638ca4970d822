// Makes a table of areas by outcomes add up to its parents' table, and perhaps to known sizes.
#pragma once

#include "smallarea/math/partition.hpp"

namespace smallarea {

// Tables have a column per area.
using Table = Eigen::Map<Matrix>;

// Writes the sum of each area's `children`.
void add_up(const Partition& parents, const Table& children, Table out);

// Multiplies each outcome of a parent's children by one ratio. With `sizes`, it alternates that
// with making each child's outcomes add up to its size, until both hold. Sums of zero stay as they
// are.
void rake(const Partition& parents, const Table& targets, const Vector& sizes, Table children);

}  // namespace smallarea
