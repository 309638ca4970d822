"""What a verdict, a plot or a report is about: the estimates, their reliability and their fit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..benchmarking import variance_of
from ..common import Floats, InputError, Integers, Mask, bare, marked, positive_number, probability
from ..data import CATEGORY, column, is_blank, sorted_order
from ..results import EstimatesData, FitData, IncomeChecks, IndicatorFacts, Provenance
from ..survey import SampleFacts
from ._wording import percent, some_of

FLAGS = ("reliable", "caution", "unreliable", "not rated")
RELIABLE, CAUTION, UNRELIABLE, NOT_RATED = FLAGS
CV_LIMITS = (0.15, 0.30)
_OF_POVERTY = ("headcount", "gap", "severity")
_LARGEST_LIMIT = 2  # A CV limit above this was surely meant as a percentage.


@dataclass(frozen=True)
class CvLimits:
    """The largest CVs at which an estimate is reliable, and usable with caution."""

    reliable: float
    usable: float

    @classmethod
    def of(cls, given: Any) -> CvLimits:
        given = given.tolist() if isinstance(given, np.ndarray) else given
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise InputError(
                f"{bare('cv_limits')} must be two numbers, such as (0.15, 0.30), not {given!r}."
            )
        first, second = (positive_number("Each of cv_limits", each) for each in given)
        if max(first, second) > _LARGEST_LIMIT:
            raise InputError(f"cv_limits are proportions (0.15 for 15%), not {given!r}.")
        if first > second:
            raise InputError(
                f"{bare('cv_limits')} must give the smaller limit first, not {given!r}."
            )
        return cls(first, second)

    def meanings(self) -> dict[str, str]:
        first, second = percent(self.reliable), percent(self.usable)
        return {
            RELIABLE: f"CV of at most {first}",
            CAUTION: f"CV over {first}, and at most {second}",
            UNRELIABLE: f"CV over {second}, or an impossible value",
            NOT_RATED: "A CV has no meaning: a change, or an exact zero",
        }


def impossible(estimate: Floats, limits: Floats) -> Mask:
    """Marks estimates that are not finite, or that the link or a benchmark's bounds rule out."""
    with np.errstate(invalid="ignore"):
        slack = 1e-9 * np.abs(estimate) + 1e-12 * np.median(np.abs(np.nan_to_num(estimate)))
        possible: Mask = (estimate >= limits[0] - slack) & (estimate <= limits[1] + slack)
    return ~(possible & np.isfinite(estimate))


class Exportable(Protocol):
    """Estimates with draws, or a block model's blocks, which have only summaries."""

    _provenance: Provenance

    @property
    def areas(self) -> pd.DataFrame: ...

    def summary(self, level: float = 0.95) -> pd.DataFrame: ...


def flagged(estimates: Exportable, level: float, limits: CvLimits) -> pd.DataFrame:
    """The summary, with a `reliability` column. Ratios that divide by zero become missing."""
    table = estimates.summary(level)
    estimate, cv = table["estimate"].to_numpy(), table["cv"].to_numpy()
    flags = np.select(
        [cv <= limits.reliable, cv <= limits.usable], [RELIABLE, CAUTION], UNRELIABLE
    ).astype(object)
    flags[(estimate == 0) & (table["sd"].to_numpy() == 0)] = NOT_RATED
    if isinstance(estimates, EstimatesData):
        if estimates._panel.change:
            flags[:] = NOT_RATED
        flags[impossible(estimate, estimates._limits)] = UNRELIABLE
    for name in table.columns.intersection(["cv", "precision_gain"]):
        table[name] = table[name].where(np.isfinite(table[name]))
    table.insert(5, "reliability", flags)
    return table


def display_names(areas: pd.DataFrame, ids: pd.Index, label: str | None) -> list[str] | None:
    """The column `label` as text, empty where it is missing."""
    if label is None:
        return None
    if not areas.index.equals(ids):
        raise InputError(
            f"The rows of areas were changed in place, so column {label!r} no longer matches the "
            "estimates. Restore their order."
        )
    values = column(areas, label, "label")
    return [
        "" if blank else str(each) for each, blank in zip(values, is_blank(values), strict=True)
    ]


def id_columns(ids: pd.Index) -> list[tuple[str, pd.Index]]:
    """Pairs each level of the ids with its name, and makes up a name where there is none."""
    unnamed = ["id"] if ids.nlevels == 1 else [f"id_{k + 1}" for k in range(ids.nlevels)]
    return [
        (unnamed[k] if name is None else str(name), ids.get_level_values(k))
        for k, name in enumerate(ids.names)
    ]


def as_text(values: pd.Index) -> list[str]:
    """Writes ids as text. Dates are written without a time of midnight."""
    return [*map(str, values.astype(str) if isinstance(values, pd.DatetimeIndex) else values)]


def _require_descent(estimates: Any, fit: FitData) -> None:
    """Refuses estimates that were not derived from `fit`."""
    if not isinstance(estimates, EstimatesData):
        raise InputError(
            f"estimates must be an Estimates, but is of type {type(estimates).__name__}. Of a "
            "two-stage result, give its .units or its .areas; blocks have no draws, and can only "
            "be exported."
        )
    theirs, ours = estimates._provenance, fit.provenance
    if theirs.fit is fit or (theirs.origin is not None and theirs.origin == ours.origin):
        return
    if ours.eblup is not None:
        raise InputError(
            "These estimates do not come from this EBLUP, so its checks say nothing about them. "
            "Derive them from its estimates, or call their own report()."
        )
    own = fit.estimates._posterior
    source = estimates._posterior if estimates._original is None else estimates._original
    if source is own or (estimates._ids.equals(fit.estimates._ids) and np.array_equal(source, own)):
        return
    cause = "These estimates do not come from this fit, so its checks say nothing about them."
    is_alike = (theirs.model, theirs.seed) == (ours.model, ours.seed)
    if is_alike and None in (theirs.origin, ours.origin):
        cause = (
            "These estimates have this fit's model and seed, but the saved file does not record "
            "which fit's draws they came from, so that cannot be verified."
        )
    raise InputError(
        f"{cause} Derive them from this fit's estimates, levels or domains, or call their own "
        "report()."
    )


@dataclass(frozen=True, eq=False)
class ReportContext:
    """The estimates to be published, their fit if they have one, and how to present them."""

    estimates: EstimatesData
    fit: FitData | None
    level: float
    limits: CvLimits
    label: str | None
    labels: list[str] | None

    @classmethod
    def of(
        cls,
        estimates: EstimatesData,
        fit: FitData | None,
        level: float,
        cv_limits: Any,
        label: str | None,
    ) -> ReportContext:
        """Without `fit`, the estimates supply their own if they have one."""
        if fit is not None:
            _require_descent(estimates, fit)
        labels = display_names(estimates.areas, estimates._ids, label)
        fit = estimates._provenance.fit if fit is None else fit
        return cls(
            estimates, fit, probability("level", level), CvLimits.of(cv_limits), label, labels
        )

    def __len__(self) -> int:
        return len(self.estimates)

    @cached_property
    def table(self) -> pd.DataFrame:
        return flagged(self.estimates, self.level, self.limits)

    def values(self, name: str) -> Floats:
        """A column of the table, or all NaN if the table has no column of that name."""
        if name not in self.table:
            return np.full(len(self), np.nan)
        return self.table[name].to_numpy(dtype=float)

    @property
    def is_change(self) -> bool:
        return self.estimates._panel.change is not None

    @property
    def comparison(self) -> str:
        """What such rows are called: "change", "difference" or "ratio"."""
        return str(self.estimates._panel.change).removeprefix("relative ")

    @property
    def no_difference(self) -> str:
        return "one" if self.estimates._panel.no_difference else "zero"

    @property
    def is_clear(self) -> Mask:
        """Marks the comparisons whose intervals leave out the value of no difference."""
        same = self.estimates._panel.no_difference
        return (self.values("lower") > same) | (self.values("upper") < same)

    @property
    def has_direct_errors(self) -> bool:
        """A comparison lacks them if its sides share respondents in a way that is not known."""
        return not self.is_change or bool(np.isfinite(self.values("direct_se")).any())

    @property
    def is_eblup(self) -> bool:
        return self.estimates._provenance.eblup is not None

    @property
    def is_benchmarked(self) -> bool:
        return self.estimates._original is not None

    @property
    def has_direct(self) -> bool:
        return bool(np.isfinite(self.values("direct")).any())

    @property
    def indicator(self) -> IndicatorFacts | None:
        return self.estimates._indicator

    @property
    def income_checks(self) -> IncomeChecks | None:
        """The fit's checks, if it is at hand and is one of transformed incomes."""
        checks = None if self.fit is None else self.fit.checks
        return checks if isinstance(checks, IncomeChecks) else None

    @property
    def is_of_poverty(self) -> bool:
        """Whether these are headcounts, gaps or severities, which are means of shares."""
        return (
            self.indicator is not None and self.indicator.kind in _OF_POVERTY and not self.is_change
        )

    @property
    def is_of_categories(self) -> bool:
        """Whether the rows are the shares of a categorical outcome's answers, side by side."""
        limits = self.estimates._limits
        is_share = np.all((limits >= -1e-9) & (limits <= 1 + 1e-9))
        return self.estimates.outcome == CATEGORY and bool(is_share) and not self.is_change

    @property
    def noun(self) -> str:
        what = self.estimates.kind if self.indicator is None else self.indicator.description
        what = "share" if self.is_of_categories else what
        return self.estimates._panel.change or self.estimates._panel.rate or what

    @cached_property
    def unbenchmarked_sd(self) -> Floats:
        assert self.estimates._original is not None
        return np.sqrt(variance_of(self.estimates._original))

    @property
    def samples(self) -> tuple[SampleFacts, ...]:
        """What each outcome's sample shows, if the fit is at hand and records it."""
        return () if self.fit is None else self.fit.checks.samples

    @property
    def is_from_a_table(self) -> bool:
        """Whether nothing is known of the respondents behind the direct estimates."""
        return all(each.missing is None for each in self.samples)

    @property
    def has_stated_errors(self) -> bool:
        """Whether the direct standard errors are the survey's own, even if they were pooled."""
        return "effective_n" not in self.estimates._provenance.options

    @property
    def has_effective_sizes(self) -> bool:
        """Whether a family sets the sampling errors. It gives a zero share a direct SE of 0."""
        if not self.samples:
            return not self.has_stated_errors
        return any(each.handling and each.handling.has_effective_sizes for each in self.samples)

    @property
    def variance_cure(self) -> str:
        """How to stop taking estimated variances as known, or nothing if the model does not."""
        cures = (each.handling.given_variances for each in self.samples if each.handling)
        return marked(next(filter(None, cures), ""))

    @cached_property
    def direct_cv(self) -> Floats:
        """The direct estimates' CVs. At zero it is infinite, as the standard error is no guide."""
        direct, se = np.abs(self.values("direct")), self.values("direct_se")
        # A sample whose households are all poor gives no measure of its error either.
        is_unknown = (direct == 0) | ((se == 0) & (self.indicator is not None))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(is_unknown, np.inf, se / direct)

    @property
    def modelled(self) -> ReportContext:
        """The context of the fit's own areas, which its diagnostics describe, if there is a fit."""
        if self.fit is None or (
            self.fit.estimates._distribution is self.estimates._distribution
            and not self.is_benchmarked
        ):
            return self
        return self._of_the_fit

    @cached_property
    def _of_the_fit(self) -> ReportContext:
        assert self.fit is not None
        own = EstimatesData._copy_of(self.fit.estimates, self.fit.lineage)
        label = self.label if self.label in own.areas.columns else None
        labels = display_names(own.areas, own._ids, label)
        return ReportContext(own, self.fit, self.level, self.limits, label, labels)

    @cached_property
    def modelled_rows(self) -> Integers | None:
        """The positions of these rows among the fit's own, or None if they are other rows."""
        if self.fit is None or self.is_change:
            return None
        own: Any = self.fit.estimates._ids
        ids = self.estimates._ids
        places = np.arange(len(own))
        for name in [name for name in own.names if name not in ids.names]:
            # select() drops a level that it gives one label, and records the label.
            label = self.estimates._provenance.options.get(f"selected {name}")
            if label is None or own.nlevels == 1:
                return None
            chosen = own.get_level_values(name).astype(str) == label
            own, places = own[chosen].droplevel(name), places[chosen]
        if list(own.names) != list(ids.names):
            return None
        rows = own.get_indexer(ids)
        return places[rows] if (rows >= 0).all() else None

    @cached_property
    def sample_sizes(self) -> Floats | None:
        """Each row's sample size, if the rows are the model's own areas and it was told theirs."""
        if self.fit is None or self.modelled_rows is None:
            return None
        if (sizes := self.fit.checks.sample_sizes) is None:
            options, areas = self.fit.provenance.options, self.fit.estimates.areas
            name = options.get("n", options.get("effective_n"))
            is_of_design = name == "from the design"
            name = "n" if is_of_design else name
            if name not in areas.columns or areas[name].dtype.kind not in "iuf":
                return None
            sizes = areas[name].to_numpy(dtype=float, na_value=0)
            # A column "n" of the user's own replaces the design's, whatever it counts.
            counted = [each.respondents for each in self.samples]
            if is_of_design and sizes.sum() != sum(filter(None, counted)):
                return None
        return sizes[self.modelled_rows]

    @property
    def partly_sampled(self) -> Mask:
        """Marks groups that lack a direct estimate only because some of their areas do."""
        direct = self.estimates._direct
        if direct is None or direct.partly_sampled is None or self.is_change:
            return np.zeros(len(self), dtype=bool)
        return direct.partly_sampled

    def places(self, *, labelled: bool = True) -> list[str]:
        """Each row's area in words: its label, or else its id."""
        ids, panel = self.estimates._ids, self.estimates._panel.levels
        levels = zip(ids.names, id_columns(ids), strict=True)
        place = [as_text(values) for name, (_, values) in levels if name not in panel]
        names = [", ".join(parts) for parts in zip(*place, strict=True)] or [""] * len(ids)
        if not labelled or self.labels is None or self.label in panel:
            return names
        # Labels that several areas share, such as "Washington County", need their ids.
        owners = pd.Series(names).groupby(np.array(self.labels)).transform("nunique")
        return [
            (label if count == 1 else f"{label} ({name})") if label else name
            for label, name, count in zip(self.labels, names, owners, strict=True)
        ]

    def names(self, *, without: str | None = None, labelled: bool = True) -> list[str]:
        """Each row in words: its area, and then any period and outcome."""
        ids, panel = self.estimates._ids, self.estimates._panel.levels
        kept = [
            name for name in ids.names if name in panel and (name != without or ids.nlevels == 1)
        ]
        rest = [as_text(ids.get_level_values(name)) for name in kept]
        rows = zip(self.places(labelled=labelled), *rest, strict=True)
        return [", ".join(filter(None, parts)) for parts in rows]

    def naming(self, rows: Any, worst_first: Floats | None = None) -> str:
        """Lists the first few of the marked rows by name, for a message."""
        chosen, names = np.flatnonzero(rows), self.names()
        if worst_first is not None:
            chosen = chosen[np.argsort(-worst_first[chosen], kind="stable")]
        return some_of(names[row] for row in chosen)

    def split(self, levels: Iterable[str | None]) -> dict[str, Integers]:
        """Groups the rows by these levels of the ids. With no level, all are under the key ""."""
        ids = self.estimates._ids
        parts = [as_text(ids.get_level_values(name)) for name in levels if name is not None]
        if not parts:
            return {"": np.arange(len(ids))}
        codes, keys = pd.Index([", ".join(key) for key in zip(*parts, strict=True)]).factorize()
        return {key: np.flatnonzero(codes == k) for k, key in enumerate(keys)}

    @cached_property
    def periods(self) -> dict[str, Integers]:
        """The rows of each period, earliest first, whatever the order of the table."""
        time, parts = self.estimates.time, [*self.split([self.estimates.time]).items()]
        if time is None:
            return dict(parts)
        values = self.estimates._ids.get_level_values(time)[[rows[0] for _, rows in parts]]
        return dict(parts[k] for k in sorted_order(values))

    @cached_property
    def outcomes(self) -> dict[str, Integers]:
        """The rows of each outcome. Outcomes may differ in units, so they never share an axis."""
        return self.split([self.estimates.outcome])
