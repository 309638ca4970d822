#include "bindings.hpp"
#include "smallarea/summary/convergence.hpp"
#include "smallarea/summary/screening.hpp"
#include "smallarea/summary/sketch.hpp"

namespace smallarea::bindings {

void bind_summary(py::module_& module) {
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
