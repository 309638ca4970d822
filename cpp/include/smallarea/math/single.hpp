// Branch-free elementary functions in single precision, which fills twice as many vector lanes.
// Each is good to a few parts in ten million.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <numbers>

#include "smallarea/math/elementary.hpp"

namespace smallarea::single {

namespace detail {

inline constexpr auto kExpm1 = lane::detail::taylor<6>(1, 1, 1);
// These were fitted by least squares at Chebyshev points, and need fewer terms than Taylor's.
inline constexpr std::array kSine{0.999996601, -0.166648236, 0.00830628614, -0.000183627486};
inline constexpr std::array kCosine{0.999999953, -0.499999051, 0.0416635789, -0.00138536669,
                                    2.31531742e-05};
inline constexpr std::array kAtanh{1.00000012, 0.333261146, 0.206480941};

template <const auto& Coefficients>
float polynomial(float x) {
  return lane::detail::horner<Coefficients, 0, 1>(x);
}

inline std::uint32_t bits(float x) { return std::bit_cast<std::uint32_t>(x); }
inline float from_bits(std::uint32_t x) { return std::bit_cast<float>(x); }

}  // namespace detail

inline float choose(bool condition, float yes, float no) { return condition ? yes : no; }

inline float at_most(float x, float ceiling) { return ceiling < x ? ceiling : x; }

// This stands for exp(x) = power_of_two * exp(rest), where |rest| <= log(2) / 2.
struct Exponential {
  float power_of_two;  // It is zero for x below about -87, and infinite above about 88.
  float rest;
};

inline Exponential split_exp(float x) {
  using namespace detail;
  constexpr float rounder = 0x1.8p23F + 127;  // adding this leaves an exponent in the low bits
  // The bits' signed minimum bounds a positive number, and their unsigned one a negative number.
  const auto capped = std::min(std::bit_cast<std::int32_t>(x), std::bit_cast<std::int32_t>(89.0F));
  const float bounded = from_bits(std::min(static_cast<std::uint32_t>(capped), bits(-88.0F)));
  const float shifted = bounded * std::numbers::log2e_v<float> + rounder;
  return {from_bits(bits(shifted) << 23),
          bounded - (shifted - rounder) * std::numbers::ln2_v<float>};
}

// exp(rest) - 1, which keeps its digits near zero.
inline float expm1_of_rest(float rest) { return rest * detail::polynomial<detail::kExpm1>(rest); }

inline float exp(float x) {
  const auto [power_of_two, rest] = split_exp(x);
  return power_of_two * (1 + expm1_of_rest(rest));
}

// The method is that of `lane::log`, for a positive normal number.
inline float log(float x) {
  using namespace detail;
  const std::uint32_t exponent =
      (bits(x) + (bits(1.0F) - bits(std::numbers::sqrt2_v<float> / 2))) >> 23;
  const float m = from_bits(bits(x) - (exponent << 23) + bits(1.0F));
  const auto k = static_cast<float>(static_cast<std::int32_t>(exponent) - 127);
  const float s = (m - 1) / (m + 1);
  return k * std::numbers::ln2_v<float> + 2 * s * polynomial<kAtanh>(s * s);
}

// log(1 + x) for x > -1. The last term puts back what rounding the sum lost.
inline float log1p(float x) {
  const float sum = 1 + x;
  return log(sum) + (x - (sum - 1)) / sum;
}

// These take an angle of at most a right angle either way.
inline float sine(float angle) { return angle * detail::polynomial<detail::kSine>(angle * angle); }
inline float cosine(float angle) { return detail::polynomial<detail::kCosine>(angle * angle); }

}  // namespace smallarea::single
