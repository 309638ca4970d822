"""What a verdict, a plot or a report is about."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..benchmarking import variance_of
from ..common import Floats, InputError, Integers, Mask, probability
from ..data import sorted_order
from ..results import Estimates
from ._reliability import CvLimits, as_text, display_names, flagged, id_columns

if TYPE_CHECKING:
    from ..results import Fit

_MOST_NAMED = 5


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(names: Iterable[str]) -> str:
    """Names may hold commas, so semicolons part them."""
    every = list(names)
    hidden = len(every) - _MOST_NAMED
    return "; ".join(every[:_MOST_NAMED]) + (f"; and {hidden:,} more" if hidden > 0 else "")


def _require_descent(estimates: Any, fit: Fit) -> None:
    if not isinstance(estimates, Estimates):
        raise InputError(
            f"estimates must be an Estimates, not a {type(estimates).__name__}. Of a two-stage "
            "result, give its .units or its .areas; blocks have no draws, and can only be exported."
        )
    theirs, ours = estimates._provenance, fit._provenance
    if theirs.fit is fit or (theirs.origin is not None and theirs.origin == ours.origin):
        return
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
class Subject:
    estimates: Estimates
    fit: Fit | None
    level: float
    limits: CvLimits
    label: str | None
    labels: list[str] | None

    @classmethod
    def of(
        cls,
        estimates: Estimates | None,
        fit: Fit | None,
        level: float,
        cv_limits: Any,
        label: str | None,
    ) -> Subject:
        """Either of `estimates` and `fit` may be left for the other to supply."""
        if fit is not None:
            estimates = fit.estimates if estimates is None else estimates
            _require_descent(estimates, fit)
        assert estimates is not None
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
        """A column of the table; all missing if it has none of that name."""
        if name not in self.table:
            return np.full(len(self), np.nan)
        return self.table[name].to_numpy(dtype=float)

    @property
    def is_change(self) -> bool:
        return self.estimates._panel.change is not None

    @property
    def is_benchmarked(self) -> bool:
        return self.estimates._original is not None

    @property
    def has_direct(self) -> bool:
        return bool(np.isfinite(self.values("direct")).any())

    @property
    def noun(self) -> str:
        return self.estimates._panel.change or self.estimates.kind

    @cached_property
    def unbenchmarked_sd(self) -> Floats:
        assert self.estimates._original is not None
        return np.sqrt(variance_of(self.estimates._original))

    @cached_property
    def direct_cv(self) -> Floats:
        """Infinite for a direct estimate of zero, whose standard error is no guide."""
        direct, se = np.abs(self.values("direct")), self.values("direct_se")
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(direct == 0, np.inf, se / direct)

    @cached_property
    def modelled(self) -> Subject:
        """The fit's own areas, which its diagnostics describe."""
        assert self.fit is not None
        own = self.fit.estimates
        if own is self.estimates:
            return self
        label = self.label if self.label in own.areas.columns else None
        labels = display_names(own.areas, own._ids, label)
        return Subject(own, self.fit, self.level, self.limits, label, labels)

    @cached_property
    def modelled_rows(self) -> Integers | None:
        """Where these rows are among the fit's own, if that is what they are."""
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

    @property
    def partly_sampled(self) -> Mask:
        """Groups that lack a direct estimate only because some of their areas do."""
        direct = self.estimates._direct
        if direct is None or direct.partly_sampled is None or self.is_change:
            return np.zeros(len(self), dtype=bool)
        return direct.partly_sampled

    def names(self, *, without: str | None = None, labelled: bool = True) -> list[str]:
        """Each row in words: its label or else its id, and then any period and outcome."""
        ids, panel = self.estimates._ids, self.estimates._panel.levels
        place, rest = [], []
        for name, (_, values) in zip(ids.names, id_columns(ids), strict=True):
            if name not in panel:
                place.append(as_text(values))
            elif name != without or ids.nlevels == 1:
                rest.append(as_text(values))
        names = [", ".join(parts) for parts in zip(*place, strict=True)] or [""] * len(ids)
        if labelled and self.labels is not None and self.label not in panel:
            # Labels that several areas share, such as "Washington County", need their ids.
            owners = pd.Series(names).groupby(np.array(self.labels)).transform("nunique")
            names = [
                (label if count == 1 else f"{label} ({name})") if label else name
                for label, name, count in zip(self.labels, names, owners, strict=True)
            ]
        return [", ".join(filter(None, parts)) for parts in zip(names, *rest, strict=True)]

    def naming(self, rows: Any, worst_first: Floats | None = None) -> str:
        chosen, names = np.flatnonzero(rows), self.names()
        if worst_first is not None:
            chosen = chosen[np.argsort(-worst_first[chosen], kind="stable")]
        return some_of(names[row] for row in chosen)

    def split(self, levels: Iterable[str | None]) -> dict[str, Integers]:
        """The rows of each period or outcome, under its name; or all rows, under an empty one."""
        ids = self.estimates._ids
        parts = [as_text(ids.get_level_values(name)) for name in levels if name is not None]
        if not parts:
            return {"": np.arange(len(ids))}
        codes, keys = pd.Index([", ".join(key) for key in zip(*parts, strict=True)]).factorize()
        return {key: np.flatnonzero(codes == k) for k, key in enumerate(keys)}

    @cached_property
    def periods(self) -> dict[str, Integers]:
        """From the earliest, whatever the order of the table."""
        time, parts = self.estimates.time, [*self.split([self.estimates.time]).items()]
        if time is None:
            return dict(parts)
        values = self.estimates._ids.get_level_values(time)[[rows[0] for _, rows in parts]]
        return dict(parts[k] for k in sorted_order(values))

    @cached_property
    def outcomes(self) -> dict[str, Integers]:
        """Outcomes may differ in their units, so they never share an axis."""
        return self.split([self.estimates.outcome])
