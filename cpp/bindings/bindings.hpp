// One function per part of the core; `module.cpp` calls them all.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "smallarea/sampler/sample.hpp"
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

template <class Runner>
py::tuple run_with_output(Runner& sampler, Index chains, Index draws, Index sweeps_per_draw,
                          Index threads, std::uint64_t seed, Control& control) {
  py::list parts;
  std::vector<double*> parts_data;
  for (const Index size : sampler.output_sizes()) {
    py::array_t<double> part({chains, draws, size});
    parts_data.push_back(part.mutable_data());
    parts.append(part);
  }
  py::array_t<double> latent({chains, draws, sampler.latent_size()});
  double* latent_data = latent.mutable_data();
  SampleReport report;
  {
    const py::gil_scoped_release unlocked;
    report = sampler.run({chains, draws, sweeps_per_draw, threads, seed}, parts_data, latent_data,
                         control);
  }
  return py::make_tuple(parts, latent, described(report.chains, sweeps_per_draw),
                        report.screenings);
}

void bind_math(py::module_& module);
void bind_effects(py::module_& module);
void bind_likelihoods(py::module_& module);
void bind_blocks(py::module_& module);
void bind_lognormal(py::module_& module);
void bind_sampler(py::module_& module);
void bind_joint(py::module_& module);
void bind_outcomes(py::module_& module);
void bind_units(py::module_& module);
void bind_summary(py::module_& module);
void bind_benchmark(py::module_& module);
void bind_released(py::module_& module);

}  // namespace smallarea::bindings
