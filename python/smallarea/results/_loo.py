"""Leave-one-out cross-validation by Pareto-smoothed importance sampling."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..common import ConvergenceWarning, Floats, InputError, warn
from ..data import name_rows
from ._arviz import imported_arviz
from ._display import Displayed

LARGEST_K = 0.7
FEWEST_DRAWS = 100


def _smoothed(log_ratios: Floats) -> tuple[Floats, Floats]:
    """Each row's normalised log weights, and its Pareto k."""
    arviz = imported_arviz()
    with np.errstate(all="ignore"):
        weights = np.full(log_ratios.shape, -np.log(log_ratios.shape[1]))
        shapes = np.full(len(log_ratios), -np.inf)
        varies = np.ptp(log_ratios, axis=1) > 1e-9  # equal ratios have no tail to fit
        ratios = log_ratios[varies] - log_ratios[varies].max(axis=1, keepdims=True)
        if not varies.any():
            return weights, shapes
        if arviz.__version__.startswith("0."):
            weights[varies], shapes[varies] = arviz.psislw(ratios)
        else:
            from arviz_stats.base import array_stats

            weights[varies], shapes[varies] = array_stats.psislw(-ratios)
    return weights, shapes


def log_means(logs: Floats) -> Floats:
    """The log of each row's mean, from the logs of its values."""
    top = logs.max(axis=1, keepdims=True)
    means: Floats = top[:, 0] + np.log(np.exp(logs - top).mean(axis=1))
    return means


def left_out(log_density: Floats, power: Floats | float = 1) -> Floats:
    """Turns log densities by (observation, draw) into each observation's elpd, p and Pareto k.

    The posterior holds each observation's density to its `power`.
    """
    count = log_density.shape[1]
    if count < FEWEST_DRAWS:
        raise InputError(
            f"Cross-validation needs at least {FEWEST_DRAWS} draws in all, and the fit has "
            f"{count}. Fit again with more."
        )
    weights, shapes = _smoothed(-power * log_density)
    elpd = log_means(weights + log_density) + np.log(count)
    return np.column_stack(
        [elpd, log_means(log_density) - elpd, np.where(np.isnan(shapes), np.inf, shapes)]
    )


def _error_of_sum(values: Floats) -> float:
    return float(np.sqrt(len(values) * np.var(values, ddof=1)))


@dataclass(frozen=True)
class LeftOut:
    """What was left out in turn. Fits can be compared if they agree in `kind` and `data`."""

    kind: str
    data: pd.DataFrame
    weight: Floats | float = 1  # weights each observation in the totals, and averages one
    error_of_total: Callable[[Floats], float] = _error_of_sum


class Loo(Displayed):
    """The result of `Fit.loo`.

    Attributes
    ----------
    elpd_loo, se : float
        The sum of the observations' log predictive densities, each from the others alone, and its
        standard error. Higher is better.
    p_loo : float
        The effective number of parameters, without the effects that were integrated out.
    pointwise : DataFrame
        Each observation's `elpd_loo`, `p_loo` and `pareto_k`. A k above 0.7 is unreliable;
        it is NaN where the model was fitted again without the observation.
    """

    def __init__(self, observations: LeftOut, figures: Floats) -> None:
        self._observations = observations
        self.pointwise = pd.DataFrame(
            figures, index=observations.data.index, columns=["elpd_loo", "p_loo", "pareto_k"]
        )
        self.elpd_loo, self.p_loo = (
            float(np.sum(observations.weight * figures[:, j])) for j in (0, 1)
        )
        self.se = observations.error_of_total(figures[:, 0])
        unreliable = figures[:, 2] > LARGEST_K
        self._unreliable = int(unreliable.sum())
        if self._unreliable:
            warn(
                f"Cross-validation is unreliable for {name_rows(self.pointwise, unreliable)}: the "
                f"Pareto k is above {LARGEST_K}, so the fit leans heavily on each. Check them for "
                "errors, or use fewer terms; elpd_loo is probably too high.",
                ConvergenceWarning,
            )

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        lines = [
            f"Leave-one-out cross-validation of {len(self.pointwise):,} {self._observations.kind}",
            f"Pareto k above {LARGEST_K}: {self._unreliable:,}",
        ]
        totals = {"elpd_loo": self.elpd_loo, "se": self.se, "p_loo": self.p_loo}
        return lines, pd.DataFrame(totals, index=["total"])
