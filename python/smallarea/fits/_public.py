"""The method that writes a report for the public, which estimates, indicators and fits share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..common import Destination
from ..reporting import CV_LIMITS, IndicatorSet, ReportContext, Suppression, Verdict
from ..results import FitData

if TYPE_CHECKING:
    from ._estimates import Estimates


class PublicOutputs:
    """The public report of estimates, or of a set of indicators."""

    def public_report(
        self,
        path: Destination,
        *,
        title: str | None = None,
        notes: str | Sequence[str] | None = None,
        label: str | None = None,
        geometry: Any = None,
        measure: str | Mapping[Any, str] | None = None,
        unit: str | float | Mapping[Any, str | float] | None = None,
        decimals: int | Mapping[Any, int] | None = None,
        target: float | Mapping[Any, float] | None = None,
        overall: Any = None,
        overall_label: str | None = None,
        tables: Mapping[str, Any] | None = None,
        predictors: str | None = None,
        suppress: Suppression | bool | None = None,
        allow_unfit: bool = False,
        level: float = 0.95,
        cv_limits: tuple[float, float] = CV_LIMITS,
    ) -> Verdict:
        """Write one offline HTML file for readers who know no statistics.

        It has a lookup by name, maps, the areas against the overall figure, ranks, any trend, and
        the method in plain words. It holds no direct estimates.

        Parameters
        ----------
        path : path or open binary file
        title : str, optional
        notes : str or list of str, optional
            Paragraphs of plain text, which follow the title.
        label, geometry, level, cv_limits
            As for `Fit.report`.
        measure : str or dict, optional
            What is estimated, such as "Adults who smoke". This and the next three may be dicts by
            outcome or indicator.
        unit : str or number, optional
            "percent", a number such as 100_000 for "per 100,000", or a name such as "euros".
            Shares are in percent by default.
        decimals : int, optional
        target : float, optional
            A figure to compare each area with, in the estimates' own units: 0.2 for 20%.
        overall : Estimates or False, optional
            All the areas together. By default it is their `aggregate`, where they have one.
        overall_label : str, optional
            Its name, such as "Wales".
        tables : dict of Estimates, optional
            Further tables from the same fit, such as subgroups, by their headings.
        predictors : str, optional
            What the model draws on, such as "age, sex and income", in place of the columns' names.
        suppress : Suppression or bool, optional
            The rows to withhold. True withholds the unreliable ones.
        allow_unfit : bool
            If a check fails, the page is marked as a draft. This warns its readers instead.

        Returns
        -------
        Verdict
            It is about the rows that are published.

        Warns
        -----
        DataWarning
            When the estimates are not fit to publish.
        """
        from ..reporting.figures import Presentation, write_public_report

        given = Presentation(
            title=title,
            notes=notes,
            geometry=geometry,
            measure=measure,
            unit=unit,
            decimals=decimals,
            target=target,
            overall=overall,
            overall_label=overall_label,
            tables=tables,
            predictors=predictors,
            suppress=suppress,
            allow_unfit=allow_unfit,
        )
        return write_public_report(self._subject(level, cv_limits, label), path, given)

    def _subject(
        self, level: float, cv_limits: Any, label: str | None
    ) -> ReportContext | IndicatorSet:
        raise NotImplementedError


class FitPublicOutputs:
    """The public report of a Bayesian fit or an EBLUP."""

    _data: FitData
    estimates: Estimates

    def public_report(
        self, path: Destination, *, estimates: Estimates | None = None, **options: Any
    ) -> Verdict:
        """Write one offline HTML file for readers who know no statistics.

        Parameters
        ----------
        path : path or open binary file
        estimates : Estimates, optional
            What is to be published in place of this fit's own, as for `report`.
        **options
            Those of `Estimates.public_report`.
        """
        given = self.estimates if estimates is None else estimates
        published = ReportContext.of(given, self._data, 0.95, CV_LIMITS, None).estimates
        lineage = replace(published._provenance, fit=self._data)
        return self.estimates._copy_of(published, lineage).public_report(path, **options)
