// Loops that are written once and compiled for each instruction set, chosen at run time.
//
// A loop's body is inlined into one wrapper per instruction set, and only those wrappers use the
// wider instructions, so no function is ever linked in two versions. Bodies must be branch-free
// arithmetic on raw pointers: no Eigen, and math/elementary.hpp in place of <cmath>.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "smallarea/math/types.hpp"

#if defined(__x86_64__) && defined(__GNUC__)
#define SMALLAREA_X86_DISPATCH
#endif

namespace smallarea {

enum class InstructionSet : std::uint8_t { plain, avx2, avx512 };

// Those that this processor runs, narrowest first.
std::vector<InstructionSet> supported_instruction_sets();
InstructionSet instruction_set();
void use_instruction_set(InstructionSet wanted);

namespace detail {

template <class Kernel>
[[gnu::flatten, gnu::noinline]] auto run_plain(Kernel kernel) {
  return kernel();
}

#ifdef SMALLAREA_X86_DISPATCH
template <class Kernel>
[[gnu::target("avx2,fma"), gnu::flatten]] auto run_avx2(Kernel kernel) {
  return kernel();
}

template <class Kernel>
[[gnu::target("avx2,fma,avx512f,avx512dq,avx512vl"), gnu::flatten]] auto run_avx512(Kernel kernel) {
  return kernel();
}
#endif

}  // namespace detail

// Runs `kernel()` as compiled for the instruction set in use.
template <class Kernel>
auto dispatch(Kernel kernel) {
#ifdef SMALLAREA_X86_DISPATCH
  const InstructionSet active = instruction_set();
  if (active == InstructionSet::avx512) return detail::run_avx512(kernel);
  if (active == InstructionSet::avx2) return detail::run_avx2(kernel);
#endif
  return detail::run_plain(kernel);
}

// Calls `body(i)` for each i below `count`. No call may read what another writes.
template <class Body>
void vector_for(Index count, Body body) {
  dispatch([=] {
#ifdef __clang__
#pragma clang loop vectorize(assume_safety)
#else
#pragma GCC ivdep
#endif
    for (Index i = 0; i < count; ++i) body(i);
  });
}

// Sums `term(i)` over i below `count`, under the same rule.
template <class Term>
double vector_sum(Index count, Term term) {
  return dispatch([=] {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < count; ++i) sum += term(i);
    return sum;
  });
}

// Loops that run across draws, and not across rows, take a block of this many at once.
inline constexpr Index kDrawLanes = 16;

template <class Value>
struct alignas(64) DrawLanes : std::array<Value, kDrawLanes> {};

// A few tiles of this many rows of lanes stay in the first-level cache.
inline constexpr Index kDrawTileRows = 64;

template <class Value>
using DrawTile = std::array<DrawLanes<Value>, kDrawTileRows>;

// Calls `body(lane)` for each draw of a block, within a `dispatch`. The loop has no remainder, so
// a row's result is rounded alike wherever the row lies.
template <class Body>
void for_draw_lanes(Body body) {
#pragma omp simd
  for (Index lane = 0; lane < kDrawLanes; ++lane) body(lane);
}

}  // namespace smallarea
