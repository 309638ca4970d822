"""Effective draws per second, beside nutpie and the paper's sampler in NumPy, in one run.

    python -m bench.speed [workload ...]

The score is that of peers.py, with ArviZ's ESS for all three. Imports do not count, as the peer's
compilation does not. Each figure is the median of three runs, taken in turn.
"""

from __future__ import annotations

import sys
import time

import arviz as az
import numpy as np

from . import peers
from .cases import NAMES, Case, SpatialCase, case


def least_ess(draws: np.ndarray) -> float:
    return float(az.ess(az.convert_to_dataset(draws))["x"].min())


def score(problem: Case | SpatialCase, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    fit = problem.fit(seed)
    seconds = time.perf_counter() - start
    return least_ess(np.concatenate([fit.estimates.draws, fit.parameters.draws], -1)), seconds


def _reference(problem: Case, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    chains = [problem.reference_chain(2 * seed + chain) for chain in range(2)]
    seconds = (time.perf_counter() - start) / 2  # as if each chain had had its own core
    return least_ess(np.array(chains)), seconds


def main() -> None:
    print("| Workload | ESS | Seconds | smallarea | nutpie | Ratio | NumPy Gibbs | Ratio |")
    print("| --- |" + " ---: |" * 7)
    for name in sys.argv[1:] or NAMES:
        problem = case(name)
        problem.fit()
        runs = np.array(
            [[score(problem, k), peers.measure(name), _reference(problem, k)] for k in (1, 2, 3)]
        )
        ess, seconds = np.median(runs[:, 0], axis=0)
        ours, nutpie, numpy = np.median(runs[..., 0] / runs[..., 1], axis=0)
        print(
            f"| `{name}` | {ess:,.0f} | {seconds:.2f} | {ours:,.0f} | {nutpie:,.0f} "
            f"| {ours / nutpie:,.0f} | {numpy:,.1f} | {ours / numpy:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
