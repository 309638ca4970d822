"""The unit-level model beside the paper's Gibbs sampler, and its time and memory at scale.

python -m bench.unit_speed [gibbs] [draws] [scaling]
"""

from __future__ import annotations

import sys
import time

import numpy as np

import smallarea as sa
from tests.reference.units import efgl_gibbs

from . import workloads
from .scaling import in_new_process, peak_megabytes, seconds
from .scores import Score
from .unit_validation import PAPER_PRIORS, stratified

FORMULA = "y ~ " + " + ".join(f"x{k}" for k in range(20))


def gibbs() -> None:
    """Each side's time covers everything from the table on. Ours gets one core, as NumPy has."""
    sample, areas = workloads.informative_sample()

    def ours(seed: int) -> np.ndarray:
        options = {"population": areas, "population_kind": "means", "priors": PAPER_PRIORS}
        model = sa.UnitModel("y ~ x", stratified(sample), area="area", **options)
        fit = model.fit(seed=seed, threads=1)
        return np.concatenate([fit.estimates.draws, fit.parameters.draws], axis=-1)

    def theirs(seed: int) -> np.ndarray:
        settings = {"draws": 9000, "warm_up": 1000, "rng": np.random.default_rng(seed)}
        return efgl_gibbs(sample, areas["x"].to_numpy(), **settings)[None]

    ours(0)  # imports
    rates = np.empty((5, 2))
    for seed, side in np.ndindex(rates.shape):
        start = time.perf_counter()
        draws = (ours, theirs)[side](seed)
        elapsed = time.perf_counter() - start
        rates[seed, side] = Score.of(draws, elapsed).bulk / elapsed
    mine, peer = np.median(rates, axis=0)
    print(f"Effective draws per second: {mine:,.0f} against {peer:,.0f}, ratio {mine / peer:.0f}")


def _model(units: int, binary: bool) -> sa.UnitModel:
    sample, population = workloads.large_survey(units, binary)
    design = sa.Design(sample, weight="weight", strata="area")
    options = {"population": population, "population_kind": "units"}
    return sa.UnitModel(
        FORMULA, design, area="area", family="bernoulli" if binary else "normal", **options
    )


def draws() -> None:
    for units in (100_000, 1_000_000):
        model = _model(units, binary=False)
        short, long = (
            seconds(lambda count=count, model=model: model.fit(seed=1, draws=count))
            for count in (500, 3000)
        )
        print(f"{units:,} normal units: {(long - short) / 10:.2f} ms per further draw", flush=True)


def _whole_fit(units: int, binary: bool) -> tuple[float, bool, float]:
    fits = []
    elapsed = seconds(lambda: fits.append(_model(units, binary).fit(seed=1, progress=False)))
    return elapsed, fits[0].diagnostics().converged, peak_megabytes()


def scaling() -> None:
    for binary in (False, True):
        for units in (100_000, 1_000_000):
            elapsed, converged, peak = in_new_process(_whole_fit, units, binary)
            print(
                f"{units:,} {'binary' if binary else 'normal'} units: {elapsed:.1f} s, "
                f"{peak:.0f} MB, converged: {converged}",
                flush=True,
            )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (gibbs, draws, scaling)}
    for study in sys.argv[1:] or studies:
        studies[study]()
