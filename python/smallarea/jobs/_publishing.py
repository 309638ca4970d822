"""What a job makes of a fit: the benchmarked estimates, their tables, and the report."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import PureWindowsPath
from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    as_list,
    recording,
)
from ..fits import Estimates, Fitted
from ..models import no_domain
from ..reporting import Suppression, Verdict, csv_bytes, indexed_csv
from ..runs import Products
from ..survey import options_in_words
from ._benchmarks import Benchmark
from ._comparing import Comparisons, Groupings
from ._labels import like
from ._populations import POPULATION
from ._schema import ESTIMATOR_KEYS
from ._values import Settings

_SOURCE_TITLES = {
    "data": "data file",
    "population": "population file",
    "design": "file of totals",
    "model": "model's file",
    "benchmark": "file of targets",
    "compare": "standard population",
}
_FILE_KEYS = "data", "population", "join", "graph", "covariance", "margins", "start", "areas"
REPORT, ESTIMATES, SAVED_FIT = "report.html", "estimates", "fit.nc"
SEARCH, PUBLIC = "selection.csv", "public"
_UNREACHED = (
    "The domains are not benchmarked. To make them meet the target too, say calibrate = true "
    "under [benchmark]."
)
Columns = tuple[str, ...]


def _file_names(value: Any, key: str | None = None) -> Iterator[str]:
    if isinstance(value, list):
        for each in value:
            yield from _file_names(each, key)
    elif isinstance(value, dict):
        if key == "population" and "fit" in value:
            yield PureWindowsPath(value["fit"]).name
        if key in _FILE_KEYS and "file" in value:
            # Folders can name people, and reports are passed on. A job's paths may have / or \.
            name = PureWindowsPath(value["file"]).name
            name += f" ({value['member']})" if "member" in value else ""
            yield f"{name} (sheet {value['sheet']})" if "sheet" in value else name
        for inner in ("join", "data", "calibrate", "effects", "standardise", *_FILE_KEYS[3:]):
            yield from _file_names(value.get(inner), inner)


def sources_of(settings: Settings) -> dict[str, str]:
    """An indicator's files, and the keys that its model never sees, as its report titles them."""
    found = {title: _file_names(settings.get(key), key) for key, title in _SOURCE_TITLES.items()}
    listed = {title: ", ".join(dict.fromkeys(names)) for title, names in found.items()}
    design = settings.get("design", {})
    listed["direct estimator"] = options_in_words({key: design.get(key) for key in ESTIMATOR_KEYS})
    return {title: names for title, names in listed.items() if names}


def _id_like(given: Any, ids: pd.Index) -> Any:
    """Matches an id, or a list of the first few labels of one, to the estimates' own."""
    parts = as_list(given) if isinstance(given, list) else [given]
    matched = [like([part], ids.unique(k))[0] for k, part in enumerate(parts[: ids.nlevels])]
    return (*matched, *parts[ids.nlevels :]) if len(parts) > 1 else matched[0]


def stem_of(by: Columns) -> str:
    return "by-" + re.sub(r"[^\w-]+", "_", "-".join(by))[:60] if by else "overall"


def written(write: Callable[[io.BytesIO], object]) -> bytes:
    write(file := io.BytesIO())
    return file.getvalue()


def benchmarks_in_words(published: Mapping[str, Estimates]) -> list[str]:
    """Describes each benchmark, after the name of its estimates if they have one."""
    return [
        f"{name}: {words}" if name else words
        for name, each in published.items()
        if (words := " ".join(each._provenance.benchmarks))
    ]


def choice_in_words(search: pd.DataFrame) -> str:
    return f"The search by {str(search.columns[-1]).upper()} chose: {search['term'].iloc[-1]}"


def facts_of(fit: Fitted, published: Mapping[str, Estimates], verdict: Verdict) -> Settings:
    """What the command prints of a result, and what the overview lists."""
    cv = np.concatenate([each.summary()["cv"].to_numpy() for each in published.values()])
    options = fit._data.provenance.options
    return {
        "verdict": verdict.status,
        "headline": verdict.headline,
        "reasons": list(verdict.reasons),
        "unchecked": verdict.caveat,
        "model": fit._data.provenance.model,
        **{
            name: options[name] for name in ("survey design", "direct estimator") if name in options
        },
        "benchmark": " ".join(benchmarks_in_words(published)),
        "estimates": len(cv),
        "median_cv": float(np.median(cv[np.isfinite(cv)])) if np.isfinite(cv).any() else None,
    }


@dataclass(frozen=True)
class Publisher:
    """Turns one indicator's fit into its files. It is the `Finisher` of the indicator's task."""

    output: Settings
    benchmark: Benchmark | None
    levels: tuple[Columns, ...]  # These are a block model's levels above its groups.
    geometry: Any = None
    sources: dict[str, str] = field(default_factory=dict)
    search: pd.DataFrame | None = None  # These are its steps, and last the formula that it chose.
    compare: Settings | None = None  # This and the next are the keys of their sections.
    public_report: Settings | None = None
    population: pd.DataFrame | None = None  # It is written if the job raked it.

    def identity(self) -> Any:
        output = {name: self.output[name] for name in sorted(self.output.keys() - {"directory"})}
        benchmark = self.benchmark and self.benchmark.identity()
        shapes = None if self.geometry is None else self.geometry.to_wkb(hex=True)
        levels = tuple(by[0] if len(by) == 1 else by for by in self.levels)
        search = [] if self.search is None else [self.search]
        sections = {"compare": self.compare, "public_report": self.public_report}
        further = [(name, repr(keys)) for name, keys in sections.items() if keys is not None]
        return [output, benchmark, levels, shapes, self.sources, *search, *further]

    @property
    def formats(self) -> list[str]:
        return list(self.output.get("format", ["csv"]))

    def _options(self, *names: str) -> Settings:
        return {name: self.output[name] for name in names if name in self.output}

    def _groupings(self, estimates: Estimates) -> list[Columns]:
        columns = [*estimates.areas.columns, *estimates.areas.index.names]
        asked = [
            () if by == "all" and by not in columns else tuple(as_list(by))
            for by in self.output.get("aggregates", [])
        ]
        if self.benchmark is not None:  # These tables show that the targets are met.
            if set(by := as_list(self.benchmark.options.get("by"))) <= set(columns):
                asked.append(tuple(by))
            if self.benchmark.is_two_stage:
                asked.append(())
        return list(dict.fromkeys([*self.levels, *asked]))

    def _by_level(self, estimates: Estimates, fit: Any) -> Iterator[tuple[str, Estimates]]:
        weights = None if self.benchmark is None else self.benchmark.options.get("weights")
        for by in [None, *self._groupings(estimates)]:
            if by is None:
                stem, table = ESTIMATES, estimates
            elif fit is not None and self.benchmark is None and by in self.levels:
                stem, table = stem_of(by), fit.level(by[0] if len(by) == 1 else list(by))
            else:
                stem, table = stem_of(by), estimates.aggregate(list(by) or None, weights)
            yield stem, table

    def _with_changes(self, stem: str, table: Estimates) -> Iterator[tuple[str, Estimates]]:
        yield stem, table
        if self.output.get("changes"):
            yield f"{stem}-changes", table.change()

    def derived(self, estimates: Estimates, fit: Any = None) -> Iterator[tuple[str, Estimates]]:
        """Yields each table that follows from the published estimates, with its file's stem."""
        for stem, table in self._by_level(estimates, fit):
            yield from self._with_changes(stem, table)
            if form := self.output.get("rates"):
                yield from self._with_changes(f"{stem}-rates", table.rate(form=form))

    @property
    def _domain_suffix(self) -> str:
        """Domains cut across the areas, so a calibration reaches them and a benchmark does not."""
        return "" if self.benchmark is None or self.benchmark.calibrates else "-unbenchmarked"

    def _domains(self, estimates: Estimates) -> list[Columns]:
        asked = [tuple(as_list(each)) for each in self.output.get("domains", [])]
        if self.benchmark is not None:
            by = tuple(as_list(self.benchmark.options.get("by")))
            asked += [] if by in self._groupings(estimates) else [by]
        return list(dict.fromkeys(asked))

    def groupings_of(self, published: Estimates, domain: Callable[[Any], Any]) -> Groupings:
        weights = None if self.benchmark is None else self.benchmark.options.get("weights")
        made: dict[Columns, Estimates | None] = {}

        def once(by: list[str]) -> Estimates | None:
            if tuple(by) not in made:
                made[tuple(by)] = domain(by[0] if len(by) == 1 else by)
            return made[tuple(by)]

        return Groupings(published, once, weights, self._domain_suffix)

    def comparisons(self, groupings: Groupings) -> Comparisons:
        return Comparisons(self.compare or {}, groupings, self.output.get("label"))

    def _tables(self, groupings: Groupings, fit: Any, original: Any) -> Iterator[tuple[str, Any]]:
        yield from self.derived(groupings.published, fit)
        form, suffix = self.output.get("rates"), self._domain_suffix
        if form and self.benchmark is not None:
            for stem, table in self._by_level(original.estimates, original):
                yield f"{stem}-rates-unbenchmarked", table.rate(form=form)
        for by in self._domains(groupings.published):
            domain = groupings.domain(list(by))
            assert domain is not None
            yield from self._with_changes(stem_of(by) + suffix, domain)
            if form:
                yield f"{stem_of(by)}-rates{suffix}", domain.rate(form=form)
        if self.output.get("blocks"):
            yield "blocks" + suffix, fit.blocks
        yield from self.comparisons(groupings).tables()

    def public_options(self, ids: pd.Index) -> Settings:
        """The arguments of a report for the public, on estimates with these ids."""
        keys = self._options("title", "level", "cv_limits", "label") | (self.public_report or {})
        keys.pop("standardised", None)
        if "suppress" in keys:
            rows = [_id_like(each, ids) for each in keys["suppress"].get("rows", [])]
            keys["suppress"] = Suppression(**keys["suppress"] | {"rows": rows})
        return keys | {"geometry": self.geometry}

    def _public_files(self, shown: Any, ids: pd.Index, **further: Any) -> dict[str, bytes]:
        """The page, and if it suppresses rows, the table that leaves out the same ones."""
        options = self.public_options(ids)
        files = {f"{PUBLIC}.html": written(partial(shown.public_report, **options, **further))}
        if "suppress" in options:
            rules = replace(options["suppress"], published_with=further.get("tables"))
            files |= self._exports([(PUBLIC, shown)], suppress=rules)
        return files

    def for_the_public(self, groupings: Groupings) -> dict[str, bytes]:
        if self.public_report is None:
            return {}
        published = groupings.published
        asked = [by for by in self._groupings(published) if by]
        if self.public_report.get("standardised"):
            comparisons = self.comparisons(groupings)
            shown, overall = comparisons.standardised()[0], comparisons.standardised([])[0]
            return self._public_files(shown, shown.areas.index, overall=overall) if shown else {}
        # Subgroups that the benchmark did not reach would not add up to the page's figures.
        asked += [] if self._domain_suffix else self._domains(published)
        tables = {f"By {' and '.join(by)}": groupings.by(by)[0] for by in asked}
        tables = {name: each for name, each in tables.items() if each not in (None, published)}
        return self._public_files(published, published.areas.index, tables=tables)

    def _exports(self, tables: Iterable[tuple[str, Any]], **further: Any) -> dict[str, bytes]:
        files, taken, label = {}, set[str](), self.output.get("label")
        for stem, table in tables:
            while stem.casefold() in taken:
                stem += "_"
            taken.add(stem.casefold())
            if isinstance(table, pd.DataFrame):
                files[f"{stem}.csv"] = indexed_csv(table)
                continue
            options = self._options("level", "cv_limits") | further
            first = next(iter(table.values())) if isinstance(table, Mapping) else table
            options["label"] = label if label in first.areas.columns else None
            for kind in self.formats:
                files[f"{stem}.{kind}"] = written(partial(table.export, format=kind, **options))
        return files

    def _products(self, files: Mapping[str, bytes], facts: Settings) -> Products:
        files, notes = dict(files), []
        if self.population is not None:
            files[POPULATION] = csv_bytes(self.population.copy())
        if self.search is not None:
            files[SEARCH] = indexed_csv(self.search)
            notes.append(choice_in_words(self.search))
        if self._domain_suffix and "domains" in self.output and not self.levels:
            notes.append(_UNREACHED)
        return Products(files, facts | {"notes": notes} if notes else facts)

    def __call__(self, fit: Fitted, simulating: Mapping[str, Any]) -> Products:
        fit._name_sources(self.sources)
        original, published = fit, fit.estimates
        if self.benchmark is not None:
            fit = self.benchmark.fit_from(fit)
            published = self.benchmark.applied(fit.estimates)
        groupings = self.groupings_of(published, getattr(fit, "domain", no_domain))
        with recording() as raised:
            files = self._exports(self._tables(groupings, fit, original))
        published._add_warnings(raised)  # A domain's warning bears on what is published.
        files = self.for_the_public(groupings) | files
        if self.output.get("report", True):
            options = self._options("title", "level", "cv_limits", "label")
            report = io.BytesIO()
            verdict = fit.report(report, estimates=published, geometry=self.geometry, **options)
            files = {REPORT: report.getvalue(), **files}
        else:
            verdict = fit.verdict(estimates=published, **self._options("cv_limits"))
        if self.output.get("save"):
            files[SAVED_FIT] = written(partial(fit.save, data=self.output.get("save_data", False)))
            files[f"{ESTIMATES}.nc"] = written(published.save)
        return self._products(files, facts_of(fit, {"": published}, verdict))
