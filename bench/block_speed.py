"""The block model beside nutpie, in one run.

    python -m bench.block_speed [workload ...]

The score is that of peers.py, with ArviZ's ESS for both. The peer takes minutes and runs once; we
run before and after it, with other seeds.
"""

from __future__ import annotations

import sys
import time
import warnings

import numpy as np

import smallarea as sa

from . import peers
from .cases import BLOCK_NAMES, BlockCase, block_case
from .scaling import seconds
from .speed import least_ess


def _ours(problem: BlockCase, seed: int) -> tuple[float, float]:
    start = time.perf_counter()
    fit = problem.fit(seed)
    elapsed = time.perf_counter() - start
    return least_ess(np.concatenate([fit.estimates.draws, fit.parameters.draws], -1)), elapsed


def main() -> None:
    warnings.simplefilter("ignore", sa.DataWarning)  # `arizona` has raw variances, as the peer does
    for name in sys.argv[1:] or BLOCK_NAMES:
        problem = block_case(name)
        runs = [_ours(problem, 1)]
        peer_ess, peer_seconds = peers.measure(name)
        runs.append(_ours(problem, 2))
        ess, elapsed = np.mean(runs, axis=0)
        whole = seconds(lambda problem=problem: problem.fit(hierarchical=True))
        print(
            f"{name}: ESS {ess:.0f} in {elapsed:.1f} s, nutpie {peer_ess:.0f} in "
            f"{peer_seconds:.0f} s: ratio {ess / elapsed / (peer_ess / peer_seconds):.0f}. All "
            f"levels: {whole:.0f} s, or {whole / peer_seconds:.2f} of nutpie's time",
            flush=True,
        )


if __name__ == "__main__":
    main()
