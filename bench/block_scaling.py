"""The block model's time against the number of blocks, and its peak memory at the defaults.

python -m bench.block_scaling
"""

from __future__ import annotations

import warnings

import smallarea as sa

from .cases import block_case
from .scaling import in_new_process, peak_megabytes, seconds

COUNTIES = (3143, 31430)


def _short_fit(counties: int) -> tuple[int, float, float]:
    warnings.simplefilter("ignore", sa.ConvergenceWarning)
    problem = block_case("blocks", n_counties=counties)
    elapsed = seconds(lambda: problem.model().fit(draws=50, chains=2, seed=1, progress=False))
    return len(problem.blocks), elapsed, peak_megabytes()


def _whole_analysis() -> tuple[float, bool, float]:
    model, fits = block_case("blocks").model(domains=[("state", "sex")]), []
    elapsed = seconds(lambda: fits.append(model.fit(seed=1, progress=False)))
    for estimates in (fits[0].estimates, fits[0].level("county"), fits[0].blocks):
        estimates.summary()
    return elapsed, fits[0].diagnostics().converged, peak_megabytes()


if __name__ == "__main__":
    elapsed, converged, peak = in_new_process(_whole_analysis)
    print(
        f"Defaults: {elapsed:.0f} s, converged: {converged}, {peak:.0f} MB at the peak", flush=True
    )
    for counties in COUNTIES:
        blocks, elapsed, peak = in_new_process(_short_fit, counties)
        print(f"{blocks:,} blocks, 2 x 50 draws: {elapsed:.1f} s, {peak:.0f} MB", flush=True)
