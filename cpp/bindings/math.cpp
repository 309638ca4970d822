// Binds the summaries of draws, and the kernels, so that each instruction set can be tested.
#include "bindings.hpp"
#include "smallarea/math/elementary.hpp"
#include "smallarea/math/random.hpp"
#include "smallarea/math/simd.hpp"
#include "smallarea/summary/convergence.hpp"
#include "smallarea/summary/screening.hpp"
#include "smallarea/summary/sketch.hpp"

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

  py::classh<Sketches>(module, "Sketches")
      .def(py::init([](const Draws& draws) { return sketch(view_of(draws)); }), "draws"_a)
      .def(py::pickle(
          [](const Sketches& sketches) { return sketches.stored(); },
          [](const std::vector<ChainSketch::Stored>& stored) { return Sketches(stored); }))
      .def("summarise", &Sketches::summarise, "probabilities"_a, "threads"_a, Unlocked());
  module.def(
      "summarise",
      [](const Draws& draws, const Vector& probabilities, Index threads) {
        const DrawsView view = view_of(draws);
        const py::gil_scoped_release unlocked;
        return summarise(view, probabilities, threads);
      },
      "draws"_a, "probabilities"_a, "threads"_a);
  module.def(
      "screen",
      [](const Draws& draws) {
        const DrawsView view = view_of(draws);
        const py::gil_scoped_release unlocked;
        return screen(view);
      },
      "draws"_a);
  module.def(
      "convergence",
      [](const Draws& draws, Index threads) {
        const DrawsView view = view_of(draws);
        const py::gil_scoped_release unlocked;
        return convergence(view, threads);
      },
      "draws"_a, "threads"_a);
}

}  // namespace smallarea::bindings
