"""Convergence figures, the standard they must meet, and the warnings that every fit can give."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .. import _core
from .._errors import ConvergenceWarning, warn
from .._types import Floats
from ..data._ids import listing
from ..data._table import name_rows
from ._estimates import Estimates

# At the least ESS allowed, the largest of thousands of R-hats reaches 1.04 by chance alone.
LARGEST_R_HAT = 1.05
_MOST_SUSPECTS = 32


def least_ess(chains: int) -> int:
    return 100 * min(chains, 4)


def convergence_table(draws: Floats, labels: pd.Index, threads: int) -> pd.DataFrame:
    figures = _core.convergence(draws, threads).T
    return pd.DataFrame(figures, index=labels, columns=["r_hat", "ess_bulk", "ess_tail", "mcse"])


def failures(table: pd.DataFrame, chains: int) -> pd.DataFrame:
    r_hat, bulk, tail, _ = table.to_numpy().T
    return table[~((r_hat <= LARGEST_R_HAT) & (np.minimum(bulk, tail) >= least_ess(chains)))]


def warn_unless_converged(
    estimates: Estimates, parameters: Estimates, rough_ess: Floats, threads: int
) -> None:
    """Computes the full figures for the parameters, and for the areas that look worst."""
    chains = len(estimates.draws)
    worst = np.argsort(np.nan_to_num(rough_ess))[:_MOST_SUSPECTS]
    suspects = worst[~(rough_ess[worst] > 2.5 * least_ess(chains))]
    draws = np.concatenate([parameters.draws, estimates.draws[..., suspects]], axis=-1)
    labels = pd.Index([*parameters.areas.index, *estimates.areas.index[suspects]], dtype=object)
    failed = failures(convergence_table(draws, labels, threads), chains)
    if len(failed):
        ess = failed[["ess_bulk", "ess_tail"]].min(axis=None)
        warn(
            f"The chains have not converged for {listing(failed.index)}: R-hat is up to "
            f"{failed['r_hat'].max():.3f} (at most {LARGEST_R_HAT} is wanted) and the effective "
            f"sample size down to {ess:.0f} (at least {least_ess(chains)}). Raise draws=, and see "
            "fit.diagnostics().",
            ConvergenceWarning,
        )


def warn_of_dominant_draws(estimates: Estimates, mean: Floats, largest: Floats) -> None:
    """For positive quantities, whose posterior mean may be infinite or as good as."""
    count = estimates.draws.shape[0] * estimates.draws.shape[1]
    dominated = largest > mean * max(0.1 * count, 50)
    if dominated.any():
        warn(
            f"A few draws dominate the posterior mean for {name_rows(estimates.areas, dominated)}, "
            "so the estimate and its sd are unstable, though the interval is sound. Add covariates, "
            "or use a tighter prior such as Priors(sd=HalfNormal(0.5, upper=1.5)).",
            ConvergenceWarning,
        )
