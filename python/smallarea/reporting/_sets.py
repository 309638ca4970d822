"""Several indicators of one fit: their joint table, their findings and their one verdict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from ..common import InputError
from ..data import listing
from ..results import EstimatesData
from ._checks import findings_of
from ._context import ReportContext, as_text, id_columns
from ._sample_checks import unchecked
from ._verdict import Finding, Verdict


def require_estimates(entries: Mapping[str, Any]) -> None:
    if not entries:
        raise InputError("There are no indicators in this set.")
    for name, each in entries.items():
        if not isinstance(name, str):
            raise InputError(f"An indicator's name must be text, not {name!r}.")
        if not isinstance(each, EstimatesData):
            raise InputError(
                f"The indicator {name!r} must be an Estimates, but is of type "
                f"{type(each).__name__}. Give each indicator of each grouping an entry of its own."
            )


def grouping_of(ids: pd.Index) -> str:
    return ", ".join(name for name, _ in id_columns(ids))


def _as_one_level(ids: pd.Index) -> pd.MultiIndex:
    texts = zip(*(as_text(values) for _, values in id_columns(ids)), strict=True)
    groups = [", ".join(parts) for parts in texts]
    return pd.MultiIndex.from_product([[grouping_of(ids)], groups], names=["by", "group"])


def one_below_another(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Stacks the indicators' tables. Ids of different groupings share two levels, as text."""
    if len({tuple(table.index.names) for table in tables.values()}) > 1:
        tables = {name: each.set_axis(_as_one_level(each.index)) for name, each in tables.items()}
    names = [name for name, _ in id_columns(next(iter(tables.values())).index)]
    first = "indicator_name" if "indicator" in names else "indicator"
    stacked = pd.concat(tables, names=[first, *names])
    if "sampled" in stacked and stacked["sampled"].isna().any():
        stacked["sampled"] = stacked["sampled"].astype("boolean")
    return stacked


@dataclass(frozen=True, eq=False)
class IndicatorSet:
    """What a verdict, an export or a report of several indicators is about."""

    contexts: Mapping[str, ReportContext]

    @classmethod
    def of(
        cls, entries: Mapping[str, EstimatesData], level: float, cv_limits: Any, label: str | None
    ) -> IndicatorSet:
        require_estimates(entries)
        origins = {name: each._provenance.origin for name, each in entries.items()}
        first = next(iter(origins))
        if others := [name for name, origin in origins.items() if origin != origins[first]]:
            raise InputError(
                f"The estimates of {listing(others)} do not come from the same fit as those of "
                f"{first!r}, and one verdict or file describes one model. Publish them apart."
            )
        fit = next(filter(None, (each._provenance.fit for each in entries.values())), None)
        # The areas' names are no column of the regions, which then go by their ids.
        labelled = [name for name, each in entries.items() if label in each.areas] or [first]
        return cls(
            {
                name: ReportContext.of(
                    each, fit, level, cv_limits, label if name in labelled else None
                )
                for name, each in entries.items()
            }
        )

    @property
    def first(self) -> ReportContext:
        return next(iter(self.contexts.values()))

    @cached_property
    def findings(self) -> dict[str, list[Finding]]:
        return {name: findings_of(context) for name, context in self.contexts.items()}

    @cached_property
    def shared(self) -> list[Finding]:
        """The findings that are the same for every indicator, as those about the model are."""
        first, *others = self.findings.values()
        return [finding for finding in first if all(finding in each for each in others)]

    @cached_property
    def named_findings(self) -> list[Finding]:
        """Each distinct finding once. It names its indicators, unless it is about them all."""
        owners: dict[Finding, list[str]] = {}
        for name, findings in self.findings.items():
            for finding in findings:
                owners.setdefault(finding, []).append(name)
        return [
            finding
            if finding in self.shared
            else replace(finding, check=f"{finding.check} ({', '.join(names)})")
            for finding, names in owners.items()
        ]

    def verdict_of(self, name: str) -> Verdict:
        return Verdict._from(self.findings[name], unchecked(self.contexts[name]))

    @cached_property
    def verdict(self) -> Verdict:
        gaps = dict.fromkeys(gap for each in self.contexts.values() for gap in unchecked(each))
        verdict = Verdict._from(self.named_findings, tuple(gaps))
        if verdict.status == "fit":
            return verdict
        worst = [name for name in self.contexts if self.verdict_of(name).status == verdict.status]
        is_all = len(worst) == len(self.contexts) > 1
        subject = "every indicator" if is_all else ", ".join(worst)
        headline = verdict.headline.replace(":", f" ({subject}):", 1)
        counted = ("failed",) if verdict.status == "unfit" else ("caution", "not checked")
        own = sum(f.result in counted and f not in self.shared for f in self.named_findings)
        if is_all and own:
            headline = f"{headline[:-1]}, {own} of them for only some indicators."
        return replace(verdict, headline=headline)
