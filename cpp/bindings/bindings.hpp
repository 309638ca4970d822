// One function per part of the core; `module.cpp` calls them all.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "sparse_caster.hpp"

namespace smallarea::bindings {

namespace py = pybind11;
using pybind11::literals::operator""_a;
using Unlocked = py::call_guard<py::gil_scoped_release>;

void bind_math(py::module_& module);
void bind_effects(py::module_& module);
void bind_likelihoods(py::module_& module);
void bind_blocks(py::module_& module);
void bind_lognormal(py::module_& module);
void bind_sampler(py::module_& module);
void bind_summary(py::module_& module);
void bind_benchmark(py::module_& module);

}  // namespace smallarea::bindings
