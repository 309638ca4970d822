"""BYM2's effective draws per second beside nutpie, and the memory of a block model of ten outcomes.

    python -m bench.structure_speed [bym2] [outcomes]

The score is that of peers.py, with the smooth part's share among the parameters.
"""

from __future__ import annotations

import sys
import time

import smallarea as sa

from .cases import SpatialCase
from .scaling import in_new_process, peak_megabytes
from .scores import median, rate, score
from .structured_truth import block_outcomes


def bym2() -> None:
    from . import peers  # here, so that PyMC's memory does not count below

    problem = SpatialCase.read()
    runs = [(score(problem, seed), peers.measure("bym2", seed)) for seed in (1, 2, 3)]
    ours, theirs = map(list, zip(*runs, strict=True))
    print(f"bym2: {median(ours)}; nutpie {median(theirs)}; ratio {rate(ours) / rate(theirs):.0f}")


def _ten_outcomes() -> str:
    blocks, groups, names = block_outcomes(seed=0, counties=500, count=10, correlation=0.5)
    start = time.perf_counter()
    fit = sa.BlockModel(
        f"{' + '.join(names)} ~ age + race + x1 + x2 + x3",
        blocks,
        groups,
        size="size",
        levels=["state", "county", "group"],
        se=[f"{name}_se" for name in names],
    ).fit(seed=1, progress=False)
    seconds = time.perf_counter() - start
    for estimates in (fit.estimates, fit.level("county"), fit.blocks):
        estimates.summary()
    converged = fit.diagnostics().converged
    return (
        f"Ten outcomes of {len(blocks):,} blocks: {seconds:.0f} s, converged: {converged}, "
        f"{peak_megabytes():,.0f} MB at the peak"
    )


def outcomes() -> None:
    print(in_new_process(_ten_outcomes), flush=True)


if __name__ == "__main__":
    for study in sys.argv[1:] or ["bym2", "outcomes"]:
        {"bym2": bym2, "outcomes": outcomes}[study]()
