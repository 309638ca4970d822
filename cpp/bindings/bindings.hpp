// Each part of the core has one function here, and `module.cpp` calls them all.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "smallarea/summary/draws.hpp"
#include "sparse_caster.hpp"

namespace smallarea::bindings {

namespace py = pybind11;
using pybind11::literals::operator""_a;
using Unlocked = py::call_guard<py::gil_scoped_release>;

using Draws = py::array_t<double, py::array::c_style | py::array::forcecast>;

inline DrawsView view_of(const Draws& draws) {
  require(draws.ndim() == 3, "draws must have the shape (chain, draw, quantity)");
  return {draws.data(), draws.shape(0), draws.shape(1), draws.shape(2)};
}

void bind_math(py::module_& module);
void bind_model(py::module_& module);
void bind_sampling(py::module_& module);
void bind_predict(py::module_& module);
void bind_incomes(py::module_& module);
void bind_lognormal(py::module_& module);

void bind_benchmark(py::module_& module);

}  // namespace smallarea::bindings
