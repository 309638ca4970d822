// Instruction sets, and the kernels on their own so that each set's path can be tested.
#include "bindings.hpp"
#include "smallarea/math/elementary.hpp"
#include "smallarea/math/random.hpp"
#include "smallarea/math/simd.hpp"

namespace smallarea::bindings {
namespace {

template <double (*Function)(double)>
Vector apply(Vector values) {
  vector_for(values.size(), [x = values.data()](Index i) { x[i] = Function(x[i]); });
  return values;
}

template <void (Random::*Fill)(double*, Index)>
Vector generate(Random& random, std::uint32_t count) {
  Vector out(count);
  (random.*Fill)(out.data(), count);
  return out;
}

}  // namespace

void bind_math(py::module_& module) {
  py::enum_<InstructionSet>(module, "InstructionSet")
      .value("plain", InstructionSet::plain)
      .value("avx2", InstructionSet::avx2)
      .value("avx512", InstructionSet::avx512);
  module.def("supported_instruction_sets", supported_instruction_sets);
  module.def("instruction_set", instruction_set);
  module.def("use_instruction_set", use_instruction_set, "wanted"_a);

  module.def("exp", apply<lane::exp>, "values"_a);
  module.def("log", apply<lane::log>, "values"_a);
  module.def("inverse_sqrt", apply<lane::inverse_sqrt>, "values"_a);

  py::class_<Random>(module, "Random")
      .def(py::init<std::uint64_t, std::uint64_t>(), "seed"_a, "stream"_a)
      .def("uniform", generate<&Random::fill_uniform>, "count"_a)
      .def("normal", generate<&Random::fill_normal>, "count"_a)
      .def("normal_below", &Random::normal_below, "limit"_a);
}

}  // namespace smallarea::bindings
