// Normal numbers that are looked up by their place, so that they can be made in any order.
//
// The bits come from Threefry-4x32 with 13 rounds (Salmon, Moraes, Dror and Shaw 2011). Its key is
// the seed and the stream, and its counter is the item and a quarter of the draw's number. The
// Box-Muller transformation turns its four words into the normals of four consecutive draws.
#pragma once

#include <cstdint>

#include "smallarea/math/simd.hpp"

namespace smallarea {

struct CounterNormals {
  std::uint64_t seed;
  std::uint32_t stream;

  // Gives each of the first `count` items its normals for the draws of one block. None exceeds 6.7
  // in size. Some later rows of `out` are overwritten too.
  void fill(const std::array<std::int64_t, kDrawTileRows>& items, Index count, Index block,
            DrawTile<float>& out) const;
};

}  // namespace smallarea
