// One function per part of the core; `module.cpp` calls them all.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "smallarea/sampler/chain.hpp"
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

// A dict per chain.
py::list described(const std::vector<ChainStatistics>& chains, Index sweeps_per_draw);

void bind_math(py::module_& module);
void bind_effects(py::module_& module);
void bind_likelihoods(py::module_& module);
void bind_blocks(py::module_& module);
void bind_lognormal(py::module_& module);
void bind_sampler(py::module_& module);
void bind_joint(py::module_& module);
void bind_units(py::module_& module);
void bind_summary(py::module_& module);
void bind_benchmark(py::module_& module);

}  // namespace smallarea::bindings
