// Branch-free elementary functions, which a compiler can vectorise. Each is good to a few ulp.
#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <numbers>

#include "smallarea/math/types.hpp"

namespace smallarea::lane {

namespace detail {

// Taylor coefficients sign^k / (first + step k)!.
template <std::size_t Terms>
constexpr std::array<double, Terms> taylor(int first, int step, double sign) {
  std::array<double, Terms> coefficients{};
  double coefficient = 1;
  int order = first;
  for (double& slot : coefficients) {
    slot = coefficient;
    for (int j = 0; j < step; ++j) coefficient /= ++order;
    coefficient *= sign;
  }
  return coefficients;
}

inline constexpr auto kExp = taylor<13>(0, 1, 1);
inline constexpr auto kSine = taylor<8>(1, 2, -1);
inline constexpr auto kCosine = taylor<9>(0, 2, -1);
inline constexpr std::array kAtanh{1.0,      1.0 / 3,  1.0 / 5,  1.0 / 7,  1.0 / 9,
                                   1.0 / 11, 1.0 / 13, 1.0 / 15, 1.0 / 17, 1.0 / 19};

// Horner's rule on every `Stride`-th coefficient, unrolled at compile time.
template <const auto& Coefficients, std::size_t From, std::size_t Stride, class Real>
Real horner(Real x) {
  constexpr auto coefficient = static_cast<Real>(Coefficients[From]);
  if constexpr (From + Stride >= Coefficients.size()) {
    return coefficient;
  } else {
    return coefficient + x * horner<Coefficients, From + Stride, Stride>(x);
  }
}

// Even and odd powers form two chains, which halves the latency.
template <const auto& Coefficients>
double polynomial(double x) {
  return horner<Coefficients, 0, 2>(x * x) + x * horner<Coefficients, 1, 2>(x * x);
}

// log 2 in two parts; the first has 21 trailing zero bits, so its integer multiples are exact.
inline constexpr double kLog2High = 0x1.62e42feep-1;  // NOLINT(modernize-use-std-numbers)
inline constexpr double kLog2Low = 0x1.a39ef35793c76p-33;

inline std::uint64_t bits(double x) { return std::bit_cast<std::uint64_t>(x); }
inline double from_bits(std::uint64_t x) { return std::bit_cast<double>(x); }

}  // namespace detail

inline double square(double x) { return x * x; }

// Unlike `?:`, this loads both alternatives, which a loop needs in order to vectorise.
inline double choose(bool condition, double yes, double no) { return condition ? yes : no; }

// These return `x` when it is NaN.
inline double at_least(double x, double floor) { return x < floor ? floor : x; }
inline double at_most(double x, double ceiling) { return x > ceiling ? ceiling : x; }

// exp(x) = 2^k exp(r), |r| <= log(2) / 2. Saturates outside [-708, 709].
inline double exp(double x) {
  using namespace detail;
  constexpr double rounder = 0x1.8p52;  // adding this leaves an integer in the low bits
  const double bounded = at_most(at_least(x, -708.0), 709.0);
  const double shifted = bounded * std::numbers::log2e + rounder;
  const double k = shifted - rounder;
  const double r = (bounded - k * kLog2High) - k * kLog2Low;
  return polynomial<kExp>(r) * from_bits((bits(shifted) + 1023) << 52);
}

// log(2^k m) = k log 2 + 2 atanh((m - 1) / (m + 1)), for a positive normal number.
inline double log(double x) {
  using namespace detail;
  const std::uint64_t exponent = (bits(x) + (bits(1.0) - bits(std::numbers::sqrt2 / 2))) >> 52;
  const double m = from_bits(bits(x) - (exponent << 52) + bits(1.0));
  const double k = from_bits(exponent | bits(0x1p52)) - (0x1p52 + 1023);
  const double s = (m - 1) / (m + 1);
  return k * kLog2High + (2 * s * polynomial<kAtanh>(s * s) + k * kLog2Low);
}

// log(1 + x) for x >= 0. The last term puts back what rounding the sum lost.
inline double log1p(double x) {
  const double sum = 1 + x;
  return log(sum) + (x - (sum - 1)) / sum;
}

// 1 / sqrt(x) for a positive normal number, by Newton's method: vector division is slower.
inline double inverse_sqrt(double x) {
  using namespace detail;
  const auto refine = [half = x / 2](double y) { return y + y * (0.5 - half * y * y); };
  // Halving and negating the exponent field gives a guess within 3.5%.
  return refine(refine(refine(refine(from_bits(0x5fe6eb50c7b537a9 - (bits(x) >> 1))))));
}

struct UnitVector {
  double cosine;
  double sine;
};

// The point at angle 2 pi `turn`, for |turn| <= 1/2: a quarter of the angle, doubled twice.
inline UnitVector on_circle(double turn) {
  using namespace detail;
  const double angle = turn * (std::numbers::pi / 2);
  const double cosine = polynomial<kCosine>(angle * angle);
  const double sine = angle * polynomial<kSine>(angle * angle);
  const double half_cosine = (cosine - sine) * (cosine + sine);
  const double half_sine = 2 * sine * cosine;
  return {(half_cosine - half_sine) * (half_cosine + half_sine), 2 * half_sine * half_cosine};
}

}  // namespace smallarea::lane
