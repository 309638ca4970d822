"""The comparisons that a job asks for: ranks, chances, differences and standardised rates."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..common import InputError, as_list, bare, explaining
from ..data import column, numbers_in, require_unique
from ..fits import Estimates
from ._labels import like, spelt
from ._tables import Files, load
from ._values import Settings

STANDARDISED = "standardised"
STEMS = "ranks", "exceedance", STANDARDISED, "difference-from-", "ratio-to-", "contrast-"
Table = Estimates | pd.DataFrame
_Reference = Callable[[list[str]], Estimates]  # It gives the same measure for groups of areas.


def file_stem(*parts: Any) -> str:
    return re.sub(r"[^\w-]+", "_", "-".join(map(spelt, parts)))[:60]


@dataclass(frozen=True)
class Groupings:
    """Gives a published result for any grouping of its population."""

    published: Estimates
    domain: Callable[[list[str]], Estimates | None]  # A dry run may have none to offer.
    weights: str | None = None
    suffix: str = ""  # It marks the domains that a benchmark of the areas does not reach.

    def _apart_from_panel(self, names: Sequence[Any]) -> list[str]:
        return [str(name) for name in names if name not in self.published._panel.levels]

    @property
    def area(self) -> list[str]:
        return self._apart_from_panel(self.published.areas.index.names)

    def is_of_areas(self, by: Sequence[str]) -> bool:
        table = self.published.areas
        return set(by) <= {*table.columns, *table.index.names}

    def by(self, names: Sequence[str]) -> tuple[Estimates | None, str]:
        """The groups' estimates, and the end of their file's name."""
        names = list(dict.fromkeys(self._apart_from_panel(names)))
        if names == self.area:
            return self.published, ""
        if self.is_of_areas(names):
            return self.published.aggregate(names or None, self.weights), ""
        return self.domain(names), self.suffix

    def columns_of(self, name: str) -> list[str]:
        """The columns that a reference such as "region" or "all" stands for."""
        return [] if name == "all" and not self.is_of_areas([name]) else [name]


def with_standard_read(keys: Settings, files: Files) -> Settings:
    """Replaces any file of a standard population by its figures."""
    own = dict(keys.get("standardise", {}))
    if "data" not in own:
        return keys
    key = "compare.standardise"
    table = load(own.pop("data"), f"{key}.data", files)
    labels = pd.Index(column(table, own.get("by", "age"), f"{bare(f'{key}.data')}, for its rows,"))
    require_unique(labels, bare(f"{key}.data"))
    figures = numbers_in(table, own["standard"], f"{key}.standard")
    standard = dict(zip(map(spelt, labels), map(float, figures), strict=True))
    return keys | {"standardise": own | {"standard": standard}}


def _beside_estimates(estimates: Estimates, label: str | None, columns: Settings) -> pd.DataFrame:
    names = {name: estimates.areas[name] for name in as_list(label) if name in estimates.areas}
    return pd.DataFrame({**names, "estimate": estimates.summary()["estimate"], **columns})


@dataclass(frozen=True)
class Comparisons:
    """Makes the tables of [compare] from one published result."""

    keys: Settings
    groupings: Groupings
    label: str | None

    def _ranks(self, estimates: Estimates) -> Settings:
        keys, columns = self.keys, dict[str, pd.Series]()
        order = {name: keys[name] for name in ("by", "ascending") if name in keys}
        if keys.get("ranks"):
            ranks = estimates.ranks(keys.get("rank_level", 0.9), **order)
            columns |= {f"rank_{name}": ranks[name] for name in ("mean", "lower", "upper")}
        columns |= {f"top({k})": estimates.top(k, **order) for k in keys.get("top", [])}
        if keys.get("leader"):
            if estimates.outcome is None:
                raise InputError(
                    f"{bare('compare.leader')} needs several categories or outcomes. Leave it out."
                )
            area = [str(n) for n in estimates.areas.index.names if n not in estimates._panel.levels]
            columns["leader"] = estimates.top(1, by=area, pool=estimates.outcome)
        return columns

    def of_areas(self, estimates: Estimates, reference: _Reference) -> Iterator[tuple[str, Table]]:
        """The tables that compare areas with one another, with figures and with their groups."""

        def other(given: Any, key: str) -> Any:
            if not isinstance(given, str):
                return given
            for name in (columns := self.groupings.columns_of(given)):
                column(self.groupings.published.areas, name, f"compare.{key}")
            return reference(columns)

        if ranks := self._ranks(estimates):
            yield "ranks", _beside_estimates(estimates, self.label, ranks)
        if thresholds := self.keys.get("exceedance"):
            side = "below" if self.keys.get("below") else "above"
            chances = {
                f"{side}({spelt(each)})": estimates.exceedance(
                    other(each, "exceedance"), below=side == "below"
                )
                for each in thresholds
            }
            yield "exceedance", _beside_estimates(estimates, self.label, chances)
        for each in self.keys.get("difference", []):
            yield (
                file_stem("difference-from", each),
                estimates.difference(other(each, "difference")),
            )
        for each in self.keys.get("ratio", []):
            yield file_stem("ratio-to", each), estimates.ratio(other(each, "ratio"))

    def _contrast(self, keys: Settings) -> Iterator[tuple[str, Table]]:
        groupings = self.groupings
        of = keys.get("of", groupings.published.outcome or groupings.area[0])
        cuts_areas = of in groupings.published._panel.levels or not groupings.is_of_areas([of])
        named = as_list(keys.get("within", groupings.area if cuts_areas else []))
        within = [each for name in named for each in groupings.columns_of(name)]
        source, suffix = groupings.by([*within, of])
        if source is not None:
            labels = [keys["first"], keys["second"]]
            first, second = like(labels, source.areas.index.get_level_values(of))
            stem = file_stem("contrast", *labels, *(["by", *named] if "within" in keys else []))
            yield (
                stem + suffix,
                source.contrast(first, second, of=of, ratio=keys.get("ratio", False)),
            )

    def standardised(self, within: Sequence[str] | None = None) -> tuple[Estimates | None, str]:
        keys = self.keys["standardise"]
        by = keys.get("by", "age")
        if within is None:
            within = as_list(keys.get("within", self.groupings.area))
        source, suffix = self.groupings.by([*within, by])
        if source is None:
            return None, suffix
        standard = keys["standard"]
        if isinstance(standard, dict):
            labels = like(standard, source.areas.index.get_level_values(by))
            standard = dict(zip(labels, standard.values(), strict=True))
        return source.standardise(standard, by=by), suffix

    def tables(self) -> Iterator[tuple[str, Table]]:
        """Yields each table, with its file's stem."""
        published, weights = self.groupings.published, self.groupings.weights
        with explaining("In [compare]: "):
            yield from self.of_areas(published, lambda by: published.aggregate(by or None, weights))
            for contrast in self.keys.get("contrast", []):
                yield from self._contrast(contrast)
            if "standardise" not in self.keys:
                return
            rates, suffix = self.standardised()
            if rates is not None:
                yield STANDARDISED + suffix, rates
                # A region's standardised rate is no average of its areas', so it is made afresh.
                for stem, table in self.of_areas(
                    rates, lambda by: self.standardised(by)[0] or rates
                ):
                    yield f"{STANDARDISED}-{stem}{suffix}", table
