"""The methods by which results become plots, reports and files. They load `reporting` on use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

from ..common import Destination

if TYPE_CHECKING:
    from ..reporting import Verdict
    from ..reporting.figures import EstimatesPlots, FitPlots
    from ._block_fit import BlockEstimates
    from ._estimates import Estimates
    from ._fit import Fit

CV_LIMITS = (0.15, 0.30)


class TableOutputs:
    """For whatever has `summary` and `areas`."""

    def export(
        self,
        path: Destination,
        *,
        format: str | None = None,
        level: float = 0.95,
        cv_limits: tuple[float, float] = CV_LIMITS,
        label: str | None = None,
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
        """
        from ..reporting import export

        export(cast("Estimates | BlockEstimates", self), path, format, level, cv_limits, label)


class EstimatesOutputs(TableOutputs):
    @property
    def plot(self) -> EstimatesPlots:
        """The plots, as in ``estimates.plot.intervals()``. Each returns a Matplotlib Figure."""
        from ..reporting.figures import EstimatesPlots

        return EstimatesPlots(cast("Estimates", self))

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

        The model is checked only if its fit is still held in a variable. Otherwise the report
        says which checks it could not make.

        Parameters
        ----------
        path : path or open binary file
        title, level, cv_limits, label, geometry
            As for `Fit.report`.
        """
        from ..reporting import ReportContext
        from ..reporting.figures import write_report

        context = ReportContext.of(cast("Estimates", self), None, level, cv_limits, label)
        return write_report(context, path, title, geometry)


class FitOutputs:
    @property
    def plot(self) -> FitPlots:
        """The plots, as in ``fit.plot.residuals()``. Each returns a Matplotlib Figure."""
        from ..reporting.figures import FitPlots

        return FitPlots(cast("Fit", self))

    def verdict(
        self, estimates: Estimates | None = None, *, cv_limits: tuple[float, float] = CV_LIMITS
    ) -> Verdict:
        """Whether the estimates are fit to publish, and why: what `report` opens with.

        Parameters
        ----------
        estimates : Estimates, optional
            What is to be published in place of this fit's own, as for `report`.
        cv_limits : (float, float)
            As for `Estimates.export`.
        """
        from ..reporting import ReportContext, judge

        return judge(ReportContext.of(estimates, cast("Fit", self), 0.95, cv_limits, None))

    def report(
        self,
        path: Destination,
        *,
        estimates: Estimates | None = None,
        title: str | None = None,
        level: float = 0.95,
        cv_limits: tuple[float, float] = CV_LIMITS,
        label: str | None = None,
        geometry: Any = None,
    ) -> Verdict:
        """Write one self-contained HTML file: a verdict, the model, checks, plots and a table.

        Parameters
        ----------
        path : path or open binary file
        estimates : Estimates, optional
            What is to be published in place of this fit's own: a benchmarked result, a level, a
            domain, an aggregate, a selection or a change. It must come from this fit.
        title : str, optional
        level, cv_limits, label
            As for `Estimates.export`.
        geometry : GeoDataFrame or GeoSeries, optional
            The areas' shapes, for maps. They are matched by id.
        """
        from ..reporting import ReportContext
        from ..reporting.figures import write_report

        context = ReportContext.of(estimates, cast("Fit", self), level, cv_limits, label)
        return write_report(context, path, title, geometry)
