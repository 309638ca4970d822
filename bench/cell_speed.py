"""The cell model beside nutpie, in one run.

    python -m bench.cell_speed [workload ...]

The score is that of peers.py, over the coefficients, the sds and the states' effects; ours also
covers the states' estimates, and our time their poststratification. The peer takes minutes and
runs once; we run twice before it and twice after, and take the medians.
"""

from __future__ import annotations

import sys
import time

import numpy as np

from . import peers
from .cases import CELL_NAMES, CellCase, cell_case
from .speed import least_ess


def _ours(problem: CellCase, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    fit = problem.fit(seed)
    seconds = time.perf_counter() - start
    judged = [fit.estimates, fit.parameters, fit.effects["state"]]
    return least_ess(np.concatenate([part.draws for part in judged], -1)), seconds


def main() -> None:
    print("| Workload | Our ESS | Seconds | nutpie's ESS | Seconds | Ratio |")
    print("| --- |" + " ---: |" * 5)
    for name in sys.argv[1:] or CELL_NAMES:
        problem = cell_case(name)
        problem.fit()  # imports
        runs = [_ours(problem, seed) for seed in (1, 2)]
        peer_ess, peer_seconds = peers.measure(name)
        ess, seconds = np.median(runs + [_ours(problem, seed) for seed in (3, 4)], axis=0)
        ours, theirs = ess / seconds, peer_ess / peer_seconds
        print(
            f"| `{name}` | {ess:,.0f} | {seconds:.2f} | {peer_ess:,.0f} | {peer_seconds:.0f} "
            f"| {ours / theirs:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
