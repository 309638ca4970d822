"""The bounded two-stage benchmark beside general sparse QP solvers, and how it grows.

python -m bench.benchmark_speed
"""

from __future__ import annotations

import numpy as np
import osqp
import pandas as pd
from scipy import sparse

import smallarea as sa
from smallarea.benchmarking import Stages, benchmark_two_stage
from tests.reference.benchmarks import bounded

from .scaling import in_new_process, peak_megabytes, seconds

DRAWS = 20


def problem(units: int) -> tuple[sa.Estimates, float]:
    """Rates in ragged areas of about 32 units, and a target that pushes many of them to 1."""
    rng, areas = np.random.default_rng(1), round(units * 0.03143)
    area = rng.permutation(
        np.concatenate([np.arange(areas), rng.integers(0, areas, units - areas)])
    )
    table = pd.DataFrame({"area": area, "size": rng.lognormal(5, 1, units)})
    draws = rng.normal(0, 0.001, (1, DRAWS, units))
    draws += rng.beta(3, 1, units)
    estimates = sa.Estimates(draws, table, size="size")
    return estimates, 1.05 * estimates.aggregate().summary()["estimate"].item()


def ours(estimates: sa.Estimates, target: float) -> sa.TwoStage:
    return estimates.benchmark_two_stage(target, by="area", loss="weights", bounds=(0, 1))


def _solve(estimates: sa.Estimates, target: float) -> None:
    """The call without its last step, which aggregates the draws: the peers do not do that."""
    stages = Stages.of(estimates._for_benchmark(), target, "area", None, None)
    benchmark_two_stage(stages, "weights", None, (0, 1))


def _beside_general_solvers() -> None:
    estimates, target = problem(100_000)
    start, (area, size) = estimates.draws.mean(axis=(0, 1)), estimates.areas.to_numpy().T
    area, units = area.astype(int), len(start)
    totals = np.bincount(area, size)
    w, eta = size / totals[area], totals / totals.sum()
    # The areas' means are variables too, which keeps the peers' Hessian diagonal.
    to_areas = sparse.csr_array((w, (area, np.arange(units))))
    hessian = sparse.diags_array(np.concatenate([w, eta]))
    matrix = sparse.block_array(
        [[to_areas, -sparse.eye_array(len(eta))], [None, eta[None] * len(eta)]]
    )
    targets = np.append(np.zeros(len(eta)), target * len(eta))
    first, free = np.concatenate([start, to_areas @ start]), np.full(len(eta), np.inf)
    lower, upper = np.append(np.zeros(units), -free), np.append(np.ones(units), free)

    def with_osqp() -> np.ndarray:
        rows = sparse.csc_matrix(sparse.vstack([matrix, sparse.eye_array(units, len(first))]))
        gap, solver = targets - matrix @ first, osqp.OSQP()
        limits = np.append(gap, -start), np.append(gap, 1 - start)
        settings = {"verbose": False, "eps_abs": 1e-6, "eps_rel": 1e-6}
        solver.setup(sparse.csc_matrix(hessian), np.zeros(len(first)), rows, *limits, **settings)
        return first + solver.solve(raise_error=True).x

    exact = ours(estimates, target).units.summary()["estimate"].to_numpy()
    print(f"{np.mean(exact == 1):.0%} of units end on a bound")
    own = np.median([seconds(lambda: ours(estimates, target)) for _ in range(5)])
    solve_only = np.median([seconds(lambda: _solve(estimates, target)) for _ in range(5)])
    print(f"smallarea: {solve_only:.3f} s to solve, {own:.3f} s for the whole call")
    peers = {
        "OSQP": with_osqp,
        "Clarabel": lambda: bounded(hessian, matrix, targets, first, lower, upper, 1e-8),
    }
    for name, solve in peers.items():
        gap = np.abs(solve()[:units] - exact).max()
        time = np.median([seconds(solve) for _ in range(3)])
        ratios = f"{time / solve_only:.0f} and {time / own:.0f} times those"
        print(f"{name}: {time:.2f} s, {ratios}; differs by {gap:.0e}")


def _growth(units: int) -> tuple[float, float]:
    ours(*problem(1000))
    before = peak_megabytes()
    estimates, target = problem(units)
    time = np.median([seconds(lambda: ours(estimates, target)) for _ in range(5)])
    return time, peak_megabytes() - before


if __name__ == "__main__":
    _beside_general_solvers()
    for count in (100_000, 300_000, 1_000_000):
        print("{:,} units: {:.3f} s, {:.0f} MB".format(count, *in_new_process(_growth, count)))
