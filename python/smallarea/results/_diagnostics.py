"""Whether a fit converged, and whether the model fits the data."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..data import listing
from ._convergence import convergence_table, failures, free_part
from ._display import Displayed
from ._estimates import Estimates
from ._moran import Moran, moran

_OUTLYING = 4


@dataclass(frozen=True)
class ModelChecks:
    posterior_predictive_p: float
    areas: pd.DataFrame  # synthetic, residual, shrinkage
    # Of an area-level model: the covariates that are far outside the sampled areas' range.
    extrapolated: pd.DataFrame | None = field(default=None, kw_only=True)


class Diagnostics(Displayed):
    """The result of `Fit.diagnostics`.

    Attributes
    ----------
    converged : bool
        Every parameter and area has an R-hat of at most 1.05, and bulk and tail effective sample
        sizes of at least 100 per chain (400 suffice).
    parameters : DataFrame
        `r_hat`, `ess_bulk`, `ess_tail`, and the Monte Carlo standard error of the mean, `mcse`.
    areas : DataFrame
        The same, with each area's `synthetic` estimate, `residual` and `shrinkage`.
    posterior_predictive_p : float
        The chance that replicated data fit worse than the observed. Near 0 or 1 means a poor model.
    sampler : DataFrame
        What each chain's warm-up chose, and its acceptance rates.
    """

    def __init__(
        self,
        estimates: Estimates,
        parameters: Estimates,
        checks: ModelChecks,
        sampler: pd.DataFrame,
        threads: int,
    ) -> None:
        self.parameters = convergence_table(parameters.draws, parameters.areas.index, threads)
        areas = convergence_table(estimates.draws, estimates.areas.index, threads)
        self._judge([self.parameters, free_part(areas, estimates)], len(estimates.draws))
        self.areas = pd.concat([areas, checks.areas], axis="columns")
        self.posterior_predictive_p = checks.posterior_predictive_p
        self.sampler, self._estimates = sampler, estimates

    def _judge(self, tables: list[pd.DataFrame], chains: int) -> None:
        self._all = pd.concat(tables)
        self._failed = failures(self._all, chains).index
        self.converged = len(self._failed) == 0

    @property
    def residuals(self) -> pd.Series:
        """Direct minus synthetic estimate, over its model and sampling error: about N(0, 1)."""
        return self.areas["residual"]

    @property
    def shrinkage(self) -> pd.Series:
        """The weight on the synthetic estimate: 0 keeps the direct estimate, 1 ignores it."""
        return self.areas["shrinkage"]

    def moran(
        self,
        graph: Any,
        *,
        by: str | None = None,
        outcome: Any = None,
        islands: bool | Iterable[Any] = False,
    ) -> Moran:
        """Test whether neighbours have similar residuals, which calls for a spatial effect.

        Parameters
        ----------
        graph
            A table of edges, a pair (matrix, ids), a mapping from each id to its neighbours, a
            libpysal Graph or W, or a GeoDataFrame.
        by : str, optional
            The column or index level of the estimates' `areas` that holds the graph's ids; by
            default the first level. Residuals with one id are summed, over the root of their count.
        outcome : optional
            The outcome to test, if there are several.
        islands : bool or list
            The ids that the graph may lack; with True, any.
        """
        return moran(self._estimates, self.residuals, graph, by, outcome, islands)

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        verdict = "Converged" if self.converged else f"NOT converged for {listing(self._failed)}"
        outlying = self.residuals.abs().sort_values(ascending=False).loc[lambda r: r > _OUTLYING]
        lines = [
            f"{verdict}: largest R-hat {self._all['r_hat'].max():.3f}, smallest ESS "
            f"{self._all['ess_bulk'].min():,.0f} (bulk) and {self._all['ess_tail'].min():,.0f} "
            "(tail)",
            f"Posterior predictive p-value: {self.posterior_predictive_p:.3f}",
            f"Standardised residuals: mean {self.residuals.mean():.2f}, sd "
            f"{self.residuals.std():.2f}"
            + (f"; areas beyond {_OUTLYING}: {listing(outlying.index)}" if len(outlying) else ""),
            f"Median shrinkage: {self.shrinkage.median():.2f}",
        ]
        return lines, self.parameters
