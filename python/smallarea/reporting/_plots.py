"""The `plot` attribute of fits and estimates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from ..results import CV_LIMITS
from . import _estimate_plots, _model_plots
from ._maps import choropleth
from ._shapes import Shapes
from ._subject import Subject

if TYPE_CHECKING:
    from ..results import Estimates, Fit


class EstimatesPlots:
    """What `Estimates.plot` gives. Each method returns a Matplotlib Figure."""

    def __init__(self, estimates: Estimates) -> None:
        self._estimates = estimates
        self._fit: Fit | None = None

    def _subject(
        self, level: float = 0.95, cv_limits: Any = CV_LIMITS, label: str | None = None
    ) -> Subject:
        return Subject.of(self._estimates, self._fit, level, cv_limits, label)

    def intervals(self, *, level: float = 0.95, label: str | None = None) -> Figure:
        """The estimates with their intervals, beside the direct estimates.

        Parameters
        ----------
        level : float
            The probability of the intervals.
        label : str, optional
            The column of `areas` that holds display names.
        """
        return _estimate_plots.intervals(self._subject(level, label=label))

    def shrinkage(self, *, label: str | None = None) -> Figure:
        """The estimates against the direct ones, and how far each moved by its standard error.

        Parameters
        ----------
        label : str, optional
            The column of `areas` that holds display names.
        """
        return _estimate_plots.shrinkage(self._subject(label=label))

    def cv(self, *, cv_limits: tuple[float, float] = CV_LIMITS, label: str | None = None) -> Figure:
        """The CVs of the direct estimates and of these, with the limits of reliability.

        Parameters
        ----------
        cv_limits : (float, float)
            As for `Estimates.export`.
        label : str, optional
            The column of `areas` that holds display names.
        """
        return _estimate_plots.cvs(self._subject(cv_limits=cv_limits, label=label))

    def adjustments(self, *, label: str | None = None) -> Figure:
        """What a benchmark changed, in percent and in the estimates' earlier sds.

        Parameters
        ----------
        label : str, optional
            The column of `areas` that holds display names.
        """
        return _estimate_plots.adjustments(self._subject(label=label))

    def map(
        self,
        geometry: Any,
        *,
        column: str = "estimate",
        level: float = 0.95,
        cv_limits: tuple[float, float] = CV_LIMITS,
    ) -> Figure:
        """A map of the estimates, of another column of their summary, or of their reliability.

        Parameters
        ----------
        geometry : GeoDataFrame or GeoSeries
            A polygon for each area. Its ids are in the column that is named as the estimates'
            index is, or else in its index.
        column : str
            A column of the summary, or "reliability" for the flags.
        level, cv_limits
            As for `Estimates.export`.
        """
        subject = self._subject(level, cv_limits)
        return choropleth(subject, Shapes.of(geometry, subject), column)

    def __repr__(self) -> str:
        names = [f".{name}()" for name in dir(self) if not name.startswith("_")]
        return f"Plots: call one of {', '.join(names)}"


class FitPlots(EstimatesPlots):
    """The plots of `fit.estimates`, and those that check the model."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.estimates)
        self._fit = fit

    def residuals(self, *, label: str | None = None) -> Figure:
        """The standardised residuals against the synthetic estimates, and against normal ones.

        Parameters
        ----------
        label : str, optional
            The column of `areas` that holds display names.
        """
        return _model_plots.residuals(self._subject(label=label))

    def quasi_likelihood(self) -> Figure:
        """A block model's plain posterior means against the groups' quasi-likelihood estimates."""
        return _model_plots.quasi_likelihood(self._subject())

    def traces(self, *, parameters: str | Sequence[str] | None = None) -> Figure:
        """Each chain's draws.

        Parameters
        ----------
        parameters : str or list of str, optional
            By default, the seven parameters and the area that mix worst.
        """
        return _model_plots.traces(self._subject(), parameters)
