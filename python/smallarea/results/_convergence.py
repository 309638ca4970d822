"""Convergence figures, the standard they must meet, and the warnings that every fit can give."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .. import _core
from ..common import ConvergenceWarning, Floats, Integers, Mask, in_python, option, warn
from ..data import listing, name_rows, show
from ._estimates import EstimatesData

# At the least ESS allowed, the largest of thousands of R-hats reaches 1.04 by chance alone.
LARGEST_R_HAT = 1.05
_ALWAYS_CHECKED = 200  # with no more areas than this, all get the full figures
_MOST_SUSPECTS = 16


def _ess_wanted(chains: int) -> int:
    return 100 * min(chains, 4)


def _labelled(figures: Floats, labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(figures.T, index=labels, columns=["r_hat", "ess_bulk", "ess_tail", "mcse"])


def convergence_table(draws: Floats, labels: pd.Index, threads: int) -> pd.DataFrame:
    return _labelled(_core.convergence(draws, threads), labels)


def free_part(table: pd.DataFrame, estimates: EstimatesData) -> pd.DataFrame:
    """Leaves out the areas whose value is known, and whose draws therefore never move."""
    free: Mask = estimates._limits[0] < estimates._limits[1]
    return table[free]


def failures(table: pd.DataFrame, chains: int) -> pd.DataFrame:
    r_hat, bulk, tail, mcse = table.to_numpy().T
    passed: Mask = (r_hat <= LARGEST_R_HAT) & (np.minimum(bulk, tail) >= _ess_wanted(chains))
    passed &= mcse > 0  # draws that never move have underflowed
    return table[~passed]


@dataclass(frozen=True)
class Part:
    """One array of a model's estimates, whose mixing is judged."""

    ids: pd.Index
    name: str = ""  # tells its ids from those of the other parts
    free: Mask | None = None  # marks the quantities that can vary; with None, all can


def _suspects(rough_ess: Floats, free: Mask | None, chains: int, draws: int) -> Integers:
    suspects = np.argsort(np.nan_to_num(rough_ess), kind="stable")
    if free is not None:
        suspects = suspects[free[suspects]]
    if len(suspects) > _ALWAYS_CHECKED:
        suspects = suspects[:_MOST_SUSPECTS]
        safe = max(0.3 * chains * draws, 2.5 * _ess_wanted(chains))
        suspects = suspects[~(rough_ess[suspects] > safe)]
    return suspects


@dataclass(frozen=True)
class QuickCheck:
    """The full figures of the parameters, and of the areas that a rough ESS makes suspect."""

    figures: Floats
    suspects: list[Integers]  # the suspect rows of each part
    chains: int

    @classmethod
    def of(
        cls,
        parameters: Floats,
        parts: Sequence[Part],
        values: Sequence[Floats],
        screenings: Sequence[_core.Screening],
        threads: int,
    ) -> QuickCheck:
        """Any `values` and `screenings` beyond those of the `parts` are not judged."""
        chains, draws, _ = parameters.shape
        suspects = [
            _suspects(screening.ess, part.free, chains, draws)
            for part, screening in zip(parts, screenings, strict=False)
        ]
        chosen = [each[..., rows] for each, rows in zip(values, suspects, strict=False)]
        checked = np.concatenate([parameters, *chosen], axis=-1)
        return cls(_core.convergence(checked, threads), suspects, chains)

    @property
    def least_ess(self) -> float:
        return float(np.nan_to_num(self.figures[1:3], nan=1).min())

    def warn_unless_converged(self, parameters: Iterable[str], parts: Sequence[Part]) -> None:
        names = list(map(show, parameters))
        for part, rows in zip(parts, self.suspects, strict=True):
            names += [f"{part.name} {show(name)}".lstrip() for name in part.ids[rows]]
        labels = pd.Index(names)
        failed = failures(_labelled(self.figures, labels), self.chains)
        if len(failed):
            warn(
                f"The chains have not converged for {listing(failed.index, str)}: R-hat is up to "
                f"{failed['r_hat'].max():.3f} (at most {LARGEST_R_HAT} is wanted) and the "
                f"effective sample size down to {self.least_ess:.0f} (at least "
                f"{_ess_wanted(self.chains)}). Raise "
                f"{option('draws')}{in_python(', and see fit.diagnostics()', '')}.",
                ConvergenceWarning,
            )


def warn_of_dominant_draws(
    estimates: EstimatesData, mean: Floats, largest: Floats, remedy: str | None = None
) -> None:
    """The posterior mean of a positive quantity may be infinite, or as good as infinite."""
    count = estimates.draws.shape[0] * estimates.draws.shape[1]
    dominated = largest > mean * max(0.1 * count, 50)
    if dominated.any():
        usual = (
            ", though the interval is sound. Add covariates, or use a tighter prior such as "
            "Priors(sd=HalfNormal(0.5, upper=1.5))."
        )
        warn(
            f"A few draws dominate the posterior mean for {name_rows(estimates.areas, dominated)}, "
            f"so the estimate and its sd are unstable{usual if remedy is None else f'. {remedy}'}",
            ConvergenceWarning,
        )
