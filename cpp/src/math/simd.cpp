#include "smallarea/math/simd.hpp"

#include <algorithm>
#include <atomic>

namespace smallarea {
namespace {

std::atomic<InstructionSet>& active() {
  static std::atomic<InstructionSet> set{supported_instruction_sets().back()};
  return set;
}

}  // namespace

std::vector<InstructionSet> supported_instruction_sets() {
  std::vector<InstructionSet> sets{InstructionSet::plain};
#ifdef SMALLAREA_X86_DISPATCH
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    sets.push_back(InstructionSet::avx2);
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl")) {
      sets.push_back(InstructionSet::avx512);
    }
  }
#endif
  return sets;
}

InstructionSet instruction_set() { return active().load(std::memory_order_relaxed); }

void use_instruction_set(InstructionSet wanted) {
  const auto sets = supported_instruction_sets();
  require(std::ranges::find(sets, wanted) != sets.end(),
          "this processor does not support the wanted instruction set");
  active() = wanted;
}

}  // namespace smallarea
