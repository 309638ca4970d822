#include "smallarea/math/counter_normals.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <tuple>
#include <utility>

#include "smallarea/math/single.hpp"

namespace smallarea {
namespace {

constexpr Index kWords = 4;
constexpr Index kCountersPerItem = kDrawLanes / kWords;
constexpr Index kTileCounters = kDrawTileRows * kCountersPerItem;
// The generator's authors found no statistical flaw from 12 rounds on, and publish answers for 13.
constexpr std::uint32_t kRounds = 13;

using Words = std::array<std::uint32_t, kWords>;
using KeySchedule = std::array<std::uint32_t, kWords + 1>;

KeySchedule schedule_of(const Words& key) {
  return {key[0], key[1], key[2], key[3], 0x1BD11BDA ^ key[0] ^ key[1] ^ key[2] ^ key[3]};
}

template <std::uint32_t Turn>
void add_key(Words& x, const KeySchedule& key) {
  x[0] += key[Turn % 5];
  x[1] += key[(Turn + 1) % 5];
  x[2] += key[(Turn + 2) % 5];
  x[3] += key[(Turn + 3) % 5] + Turn;
}

template <std::uint32_t Round>
void threefry_round(Words& x, const KeySchedule& key) {
  constexpr std::array<std::array<int, 2>, 8> rotations{
      {{10, 26}, {11, 21}, {13, 27}, {23, 5}, {6, 20}, {17, 11}, {25, 10}, {18, 20}}};
  constexpr int first = rotations[Round % 8][0];
  constexpr int second = rotations[Round % 8][1];
  // The odd words change partners in each round.
  std::uint32_t& a = x[Round % 2 == 0 ? 1 : 3];
  std::uint32_t& b = x[Round % 2 == 0 ? 3 : 1];
  x[0] += a;
  x[2] += b;
  a = std::rotl(a, first) ^ x[0];
  b = std::rotl(b, second) ^ x[2];
  if constexpr (Round % 4 == 3) add_key<Round / 4 + 1>(x, key);
}

// Two counters take turns, so that the processor always has an operation that is ready.
template <std::uint32_t Round = 0>
void threefry(Words& x, Words& y, const KeySchedule& key) {
  if constexpr (Round == 0) add_key<0>(x, key), add_key<0>(y, key);
  threefry_round<Round>(x, key);
  threefry_round<Round>(y, key);
  if constexpr (Round + 1 < kRounds) threefry<Round + 1>(x, y, key);
}

using TileWords = std::array<std::array<std::uint32_t, kTileCounters>, kWords>;

// Replaces two counters, whose last word is zero, by their random bits.
void encipher(TileWords& words, Index i, Index j, const KeySchedule& key) {
  Words x{words[0][i], words[1][i], words[2][i], 0};
  Words y{words[0][j], words[1][j], words[2][j], 0};
  threefry(x, y, key);
  std::tie(words[0][i], words[1][i], words[2][i], words[3][i]) = std::tuple_cat(x);
  std::tie(words[0][j], words[1][j], words[2][j], words[3][j]) = std::tuple_cat(y);
}

// The radius takes 31 bits of its word, and leaves the last for the sign of the cosine.
float squared_radius(std::uint32_t word) {
  const auto whole = static_cast<float>(static_cast<std::int32_t>(word >> 1));
  return -2 * single::log(whole * 0x1p-31F + 0x1p-32F);
}

std::pair<float, float> box_muller(float square, std::uint32_t radial, std::uint32_t angular) {
  const float radius = std::sqrt(square);
  const float angle = static_cast<float>(static_cast<std::int32_t>(angular)) *
                      (std::numbers::pi_v<float> * 0x1p-32F);
  const auto signed_radius =
      std::bit_cast<float>(std::bit_cast<std::uint32_t>(radius) ^ (radial << 31));
  return {signed_radius * single::cosine(angle), radius * single::sine(angle)};
}

}  // namespace

void CounterNormals::fill(const std::array<std::int64_t, kDrawTileRows>& items, Index count,
                          Index block, DrawTile<float>& out) const {
  const KeySchedule key = schedule_of(
      {static_cast<std::uint32_t>(seed), static_cast<std::uint32_t>(seed >> 32), stream, 0});
  const auto first_quarter = static_cast<std::uint32_t>(block * kCountersPerItem);
  dispatch([=, &items, normals = out.front().data()] {
    // Only whole vectors are made, so that every number is rounded alike.
    const Index counters = (count * kCountersPerItem + kDrawLanes - 1) & -kDrawLanes;
    alignas(64) TileWords words;
    alignas(64) std::array<std::array<float, kTileCounters>, 2> squares;
    for (Index item = 0; item < counters / kCountersPerItem; ++item) {
      const auto number = static_cast<std::uint64_t>(items[item]);
#pragma omp simd
      for (Index k = 0; k < kCountersPerItem; ++k) {
        const Index i = item * kCountersPerItem + k;
        words[0][i] = static_cast<std::uint32_t>(number);
        words[1][i] = static_cast<std::uint32_t>(number >> 32);
        words[2][i] = first_quarter + static_cast<std::uint32_t>(k);
      }
    }
    for (Index first = 0; first < counters; first += kDrawLanes) {
      for (Index i = first; i < first + kDrawLanes / 2; ++i)
        encipher(words, i, i + kDrawLanes / 2, key);
    }
    for (Index i = 0; i < counters; ++i) {
      squares[0][i] = squared_radius(words[0][i]);
      squares[1][i] = squared_radius(words[2][i]);
    }
    for (Index i = 0; i < counters; ++i) {
      float* four = normals + kWords * i;
      std::tie(four[0], four[1]) = box_muller(squares[0][i], words[0][i], words[1][i]);
      std::tie(four[2], four[3]) = box_muller(squares[1][i], words[2][i], words[3][i]);
    }
  });
}

}  // namespace smallarea
