"""A set of indicators from one fit, which are summarised, exported and reported together."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..common import Destination
from ..data import counted
from ..reporting import (
    CV_LIMITS,
    IndicatorSet,
    Suppression,
    Verdict,
    export_indicators,
    grouping_of,
    one_below_another,
    require_estimates,
)
from ..results import Displayed
from ._estimates import Estimates
from ._public import PublicOutputs


class Indicators(Displayed, PublicOutputs, dict[str, Estimates]):
    """What `UnitFit.indicators` returns: a dict from each indicator's name to its `Estimates`.

    An entry may be replaced, for instance by its benchmarked version. Entries may be added too,
    such as the same fit's estimates for regions.
    """

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The indicators' summaries, one below another.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            The columns of `Estimates.summary`, indexed by `indicator` and then by id. If the
            entries are of several groupings, `by` names each row's, and `group` is its id as text.
        """
        require_estimates(self)
        return one_below_another({name: each.summary(level) for name, each in self.items()})

    def verdict(self, *, cv_limits: tuple[float, float] = CV_LIMITS) -> Verdict:
        """The worst of the indicators' verdicts. A reason names its indicators, or is about all.

        Parameters
        ----------
        cv_limits : (float, float)
            As for `Estimates.export`.
        """
        return IndicatorSet.of(self, 0.95, cv_limits, None).verdict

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
        format, level, cv_limits, label, suppress
            As for `Estimates.export`.
        """
        export_indicators(self._subject(level, cv_limits, label), path, format, suppress)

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
        """Write one self-contained HTML file: the model and its checks, and then each indicator.

        Parameters
        ----------
        path : path or open binary file
        title, level, cv_limits, label
            As for `Fit.report`.
        geometry : GeoDataFrame or GeoSeries, optional
            The areas' shapes, which are matched by id. A coarser grouping is mapped too if it is
            one of their columns.
        """
        from ..reporting.figures import write_report

        return write_report(self._subject(level, cv_limits, label), path, title, geometry)

    def _subject(self, level: float, cv_limits: Any, label: str | None) -> IndicatorSet:
        return IndicatorSet.of(self, level, cv_limits, label)

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        if not self or not all(isinstance(each, Estimates) for each in self.values()):
            kinds = pd.DataFrame({"type": {k: type(each).__name__ for k, each in self.items()}})
            return [counted(len(self), "indicator")], kinds
        rows = {}
        for name, each in self.items():
            summary = each.summary()
            rows[name] = {
                "by": grouping_of(summary.index),
                "rows": len(summary),
                "lowest": summary["estimate"].min(),
                "highest": summary["estimate"].max(),
                "median sd": summary["sd"].median(),
            }
        line = (
            f"Estimates of {counted(len(self), 'indicator')}. See [{next(iter(self))!r}], "
            ".summary(), .verdict() and .report(path)."
        )
        return [line], pd.DataFrame.from_dict(rows, orient="index")


class IndicatorsByGrouping(dict[str, Indicators]):
    """What `UnitFit.indicators` returns for several groupings: a dict of `Indicators`.

    Its methods are those of `Indicators`, and call each entry by a name like "gini [regions]".
    """

    def _together(self) -> Indicators:
        return Indicators(
            {f"{name} [{by}]": each for by, found in self.items() for name, each in found.items()}
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The summaries of all the groupings, one below another."""
        return self._together().summary(level)

    def verdict(self, *, cv_limits: tuple[float, float] = CV_LIMITS) -> Verdict:
        """The worst verdict of any indicator in any grouping."""
        return self._together().verdict(cv_limits=cv_limits)

    def export(self, path: Destination, **options: Any) -> None:
        """Write one table of all the groupings, with the options of `Indicators.export`."""
        self._together().export(path, **options)

    def report(self, path: Destination, **options: Any) -> Verdict:
        """Write one report of all the groupings, with the options of `Indicators.report`."""
        return self._together().report(path, **options)

    def public_report(self, path: Destination, **options: Any) -> Verdict:
        """Write one page for the public, with the options of `Estimates.public_report`."""
        return self._together().public_report(path, **options)
