"""Estimates as users hold them, with the methods that save, export, plot and report them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import pandas as pd

from ..common import Destination, InputError, available_cores, probability, true_or_false
from ..reporting import CV_LIMITS, Exportable, ReportContext, Suppression, Verdict, export
from ..results import (
    BenchmarkableEstimates,
    BlockSource,
    ComparableEstimates,
    Displayed,
    Provenance,
    sketched_exceedance,
    summary_columns,
)
from ..storage import save_estimates
from ._public import PublicOutputs

if TYPE_CHECKING:
    from ..reporting.figures import EstimatesPlots


class TableOutputs:
    """The export of anything that has a `summary` and `areas`."""

    def export(
        self,
        path: Destination,
        *,
        format: str | None = None,
        level: float = 0.95,
        cv_limits: tuple[float, float] = CV_LIMITS,
        label: str | None = None,
        suppress: Suppression | bool | None = None,
    ) -> None:
        """Write the summary, with a `reliability` flag for each row, as CSV, Parquet or Excel.

        Parameters
        ----------
        path : path or open binary file
        format : {"csv", "parquet", "xlsx"}, optional
            By default the path's suffix. An open file needs it.
        level : float
            Of the intervals.
        cv_limits : (float, float)
            An estimate is "reliable" up to the first CV, and "unreliable" above the second.
        label : str, optional
            The column of `areas` that holds display names.
        suppress : Suppression or bool, optional
            The rows to leave blank, as for `public_report`. The direct estimates are then left out.
        """

        export(cast(Exportable, self), path, format, level, cv_limits, label, suppress)


class Estimates(BenchmarkableEstimates, ComparableEstimates, TableOutputs, PublicOutputs):
    """Posterior draws for a set of areas.

    Parameters
    ----------
    draws : array of shape (chain, draw, area), or xarray.DataArray
        From any sampler. They are copied. Labelled draws are matched to `areas` by id.
    areas : DataFrame
        A row per area, indexed by id. `by` and `weights` name its columns.
    kind : {"mean", "total"}
    size : str, optional
        The column that weights means when they are aggregated.
    time, outcome : str, optional
        The levels of the index that tell an area's periods, and its outcomes, apart. Aggregates
        and benchmarks then keep them apart too.
    """

    def save(self, path: Destination) -> None:
        """Write these estimates alone, benchmarked or not, as `Fit.save` writes a fit.

        Parameters
        ----------
        path : path or open binary file
        """

        save_estimates(self, path)

    @property
    def plot(self) -> EstimatesPlots:
        """The plots, as in ``estimates.plot.intervals()``. Each returns a Matplotlib Figure."""
        from ..reporting.figures import EstimatesPlots

        return EstimatesPlots(self)

    def report(
        self,
        path: Destination,
        *,
        title: str | None = None,
        level: float = 0.95,
        cv_limits: tuple[float, float] = CV_LIMITS,
        label: str | None = None,
        geometry: Any = None,
    ) -> Verdict:
        """Write one self-contained HTML file on these estimates, as `Fit.report` does.

        Estimates keep their fit's checks. If they were saved alone, or came from another sampler,
        the report says which checks it could not make.

        Parameters
        ----------
        path : path or open binary file
        title, level, cv_limits, label, geometry
            As for `Fit.report`.
        """
        from ..reporting.figures import write_report

        return write_report(self._subject(level, cv_limits, label), path, title, geometry)

    def _subject(self, level: float, cv_limits: Any, label: str | None) -> ReportContext:
        return ReportContext.of(self, None, level, cv_limits, label)


class BlockEstimates(Displayed, TableOutputs):
    """The blocks' HFHB estimates, which were summarised while sampling: there are no draws.

    Attributes
    ----------
    areas : DataFrame
        The table of blocks, in the user's order.
    """

    def __init__(self, source: BlockSource, provenance: Provenance) -> None:
        self._source, self._provenance = source, provenance
        self.areas = source.block_table.copy(deep=False)

    def __len__(self) -> int:
        return len(self._source.block_table)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The blocks' estimates with their errors and intervals, as a table.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            A row per block: `estimate`, `sd`, `cv`, and the interval from `lower` to `upper`.
        """
        tail = (1 - probability("level", level)) / 2
        outcomes, statistics = self._source.sketches(), np.zeros((4, len(self)))
        for k, each in enumerate(outcomes):
            statistics[:, each.rows * len(outcomes) + k] = each.sketches.summarise(
                np.array([tail, 1 - tail]), available_cores()
            )
        return pd.DataFrame(summary_columns(*statistics), index=self._source.block_table.index)

    def exceedance(self, threshold: Any, *, below: bool = False) -> pd.Series:
        """The probability that each block is above a threshold, to the nearest 0.005.

        Parameters
        ----------
        threshold : number or Series
        below : bool
            As for `Estimates.exceedance`.
        """
        outcomes, below = self._source.sketches(), true_or_false("below", below)
        table = self.areas.reindex(self._source.block_table.index)
        chances = sketched_exceedance(outcomes, table, threshold, below)
        return pd.Series(chances, index=table.index, name="exceedance")

    def _needs_draws(self, *_: Any, **__: Any) -> NoReturn:
        """Blocks cannot do this, and raise an `InputError`."""
        raise InputError(
            "Blocks are summarised one by one and keep no draws, so they cannot be ranked or "
            "compared.",
            remedy="Use one of the fit's levels or domains, which have draws.",
        )

    ranks = top = difference = ratio = contrast = standardise = _needs_draws

    def quasi_likelihood(self) -> pd.DataFrame:
        """A row per block: its `synthetic`, `quasi_likelihood` and `adjusted` estimates."""
        return self._source.quasi_likelihood(None)

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        return [f"Estimates of {len(self):,} blocks (95% intervals)"], self.summary()
