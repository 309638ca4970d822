#include "smallarea/math/random.hpp"

#include <bit>
#include <cmath>

#include "smallarea/math/elementary.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea {
namespace {

// SplitMix64, which spreads a seed over the state.
std::uint64_t split_mix(std::uint64_t& counter) {
  counter += 0x9e3779b97f4a7c15;
  std::uint64_t z = counter;
  z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
  z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
  return z ^ (z >> 31);
}

}  // namespace

Random::Random(std::uint64_t seed, std::uint64_t stream) {
  std::uint64_t key = split_mix(seed) + stream;
  std::uint64_t counter = split_mix(key);
  for (auto& word : state_) word = split_mix(counter);
}

void Random::fill_batches(double* out, Index batches) {
  std::uint64_t* state = state_.data();
  dispatch([=] {
    for (Index batch = 0; batch < batches; ++batch) {
#pragma omp simd
      for (Index i = 0; i < kLanes; ++i) {
        const std::uint64_t a = state[i];
        const std::uint64_t b = state[kLanes + i];
        const std::uint64_t c = state[2 * kLanes + i] ^ a;
        const std::uint64_t d = state[3 * kLanes + i];
        const std::uint64_t word = std::rotl(a + d, 23) + a;
        state[i] = a ^ d ^ b;
        state[kLanes + i] = b ^ c;
        state[2 * kLanes + i] = c ^ (b << 17);
        state[3 * kLanes + i] = std::rotl(d ^ b, 45);
        // 52 bits make a number in [1, 2); the offset of half a step excludes both 0 and 1.
        const double unit = lane::detail::from_bits((word >> 12) | lane::detail::bits(1.0));
        out[batch * kLanes + i] = unit - (1 - 0x1p-53);
      }
    }
  });
}

void Random::fill_uniform(double* out, Index count) {
  fill_batches(out, count / kLanes);
  for (Index i = count - count % kLanes; i < count; ++i) out[i] = uniform();
}

void Random::fill_log_batches(double* out, Index batches) {
  fill_batches(out, batches);
  vector_for(batches * kLanes, [=](Index i) { out[i] = lane::log(out[i]); });
}

void Random::fill_log_uniform(double* out, Index count) {
  fill_log_batches(out, count / kLanes);
  for (Index i = count - count % kLanes; i < count; ++i) out[i] = log_uniform();
}

void Random::fill_normal_batches(double* out, Index batches) {
  fill_batches(out, batches);
  const Index pairs = batches * kLanes / 2;
  double* partner = out + pairs;
  vector_for(pairs, [=](Index i) {
    const double radius = std::sqrt(-2 * lane::log(out[i]));
    const auto [cosine, sine] = lane::on_circle(partner[i] - 0.5);
    out[i] = radius * cosine;
    partner[i] = radius * sine;
  });
}

void Random::fill_normal(double* out, Index count) {
  fill_normal_batches(out, count / kLanes);
  for (Index i = count - count % kLanes; i < count; ++i) out[i] = normal();
}

void Random::refresh_normal(double* values, Index count, double correlation) {
  alignas(64) std::array<double, kTileRows> noise;
  const double spread = std::sqrt(1 - correlation * correlation);
  for (Index first = 0; first < count; first += kTileRows, values += kTileRows) {
    const Index length = std::min(kTileRows, count - first);
    fill_normal(noise.data(), length);
    vector_for(length, [=, noise = noise.data()](Index i) {
      values[i] = correlation * values[i] + spread * noise[i];
    });
  }
}

// Marsaglia and Tsang's method: the cube root is nearly normal, so few proposals are refused.
double Random::gamma(double shape) {
  const double centre = shape - 1.0 / 3;
  while (true) {
    const double deviate = normal();
    const double root = 1 + deviate / (3 * std::sqrt(centre));
    const double cube = root * root * root;
    if (root > 0 && accepts(deviate * deviate / 2 + centre * (1 - cube + std::log(cube))))
      return centre * cube;
  }
}

double Random::normal_below(double limit) {
  if (!(limit > -kInfinity)) return limit;
  // Plain rejection, or in the tail an exponential envelope; either accepts over half the time.
  const double rate = (std::hypot(limit, 2.0) - limit) / 2;
  while (true) {
    if (limit > 0) {
      if (const double z = normal(); z < limit) return z;
    } else {
      const double excess = -log_uniform() / rate;
      if (accepts(-lane::square(excess - 1 / rate) / 2)) return limit - excess;
    }
  }
}

}  // namespace smallarea
