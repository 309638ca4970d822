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

from ..benchmarking import TwoStage
from ..common import (
    DataWarning,
    InputError,
    as_list,
    bare,
    marked,
    message_of,
    option,
    recording,
    warn,
)
from ..data import Aggregation, column, weights_in
from ..fits import Estimates, Fitted
from ..models import DryRun
from ..reporting import Verdict, indexed_csv
from ..runs import Products
from ._labels import as_series, from_table
from ._tables import Files, captured, load
from ._values import Settings

_SOURCE_TITLES = {
    "data": "data file",
    "population": "population file",
    "design": "file of totals",
    "model": "model's file",
    "benchmark": "file of targets",
}
REPORT, ESTIMATES, SAVED_FIT = "report.html", "estimates", "fit.nc"
SEARCH = "selection.csv"
Columns = tuple[str, ...]


@dataclass(frozen=True)
class Benchmark:
    is_two_stage: bool
    options: Settings  # These are the arguments of the method of `Estimates`, with the target.
    warnings: tuple[str, ...] = ()  # These came from reading the file of targets.

    def identity(self) -> Any:
        return self.is_two_stage, sorted(self.options.items()), self.warnings

    def applied(self, estimates: Estimates) -> Estimates:
        if self.is_two_stage:
            options = dict(self.options)
            if "area_loss" in options:
                options["loss"] = TwoStage(None, options.pop("area_loss"))
            result = estimates.benchmark_two_stage(**options).units
        else:
            result = estimates.benchmark(**self.options)
        with recording() as raised:
            for message in self.warnings:
                warn(message)
        result._add_warnings(raised)
        return result

    def _by_differences(self) -> Benchmark | None:
        """The same benchmark by differences, if this one scales and so depends on the signs."""
        key, scaling, shifting = "method", "ratio", "difference"
        if self.is_two_stage:
            key, scaling, shifting = "loss", "raked", "constant"
        is_other = self.options.keys() & {"target_se", "area_loss"}
        if is_other or self.options.get(key, scaling) != scaling:
            return None
        return replace(self, options=self.options | {key: shifting})

    def dry_run(self, made_up: Estimates) -> Estimates:
        """Tries the benchmark on made-up draws, and refuses only what would fail after the fit."""
        try:
            result, raised = captured(lambda: self.applied(made_up))
        except InputError as error:
            shifting = self._by_differences()
            if shifting is None or made_up.draws.min() >= 0:
                raise
            result, raised = captured(lambda: shifting.applied(made_up))
            warn(error.within("Judging by the direct estimates, the benchmark may fail. ").message)
        if made_up._direct is None:
            return result
        for warning in raised:  # Any other warning is only about the made-up draws.
            if isinstance(warning, DataWarning) and warning.code == "large adjustment":
                message = marked(warning.message)
                warn(f"Judging by the direct estimates, {message[0].lower()}{message[1:]}")
        return result


def _direct_target(dry: DryRun, aggregation: Aggregation) -> pd.Series:
    """The survey's own figure for each group, which the target "direct" stands for."""
    estimates, groups = dry.estimates, aggregation.groups
    remedy = "Give the survey's own figures as the target instead."
    # The survey's figure is a mean over the population, and other weights define another mean.
    is_reweighted = aggregation.size != estimates._size
    if dry.survey is not None and not is_reweighted:
        values, lacking = dry.survey(estimates.areas.index, groups), "no sample"
    else:
        if estimates._direct is None:
            raise InputError(
                "The target 'direct' does not exist, since the survey lacks the column of the "
                f"households' sizes or of the line. {remedy}"
            )
        direct, lacking = estimates._direct.values, "areas without a direct estimate"
        if estimates.kind == "total" and estimates._size is not None:
            direct = np.where(weights_in(estimates.areas, estimates._size, "size") > 0, direct, 0)
        values = aggregation.matrix @ np.where(aggregation.weights > 0, direct, 0)
        if dry.survey is not None:
            remedy = (
                f"A mean weighted by {aggregation.size!r} needs them all. Give figures as the "
                f"target; or, if those weights are the populations, name them in {option('size')} "
                f"and leave {option('weights')} out."
            )
    if np.isnan(values).any():
        raise InputError(
            f"The target 'direct' does not exist for {groups.describe(np.isnan(values))}, with "
            f"{lacking}. {remedy}"
        )
    return pd.Series(values, groups.labels)


def _require_area_loss(keys: Settings, units: Estimates) -> None:
    name, key = keys["area_loss"], "benchmark.area_loss"
    column(units.areas, name, key)
    areas = units.aggregate(keys.get("by"), keys.get("weights")).areas
    if name not in (*areas.columns, *areas.index.names):
        raise InputError(
            f"{bare(key)} names the column {name!r}, which varies within the groups of "
            f"{bare('benchmark.by')}.",
            remedy="Give each group one loss weight, in all its rows.",
        )


def benchmark_of(keys: Settings, dry: DryRun, files: Files) -> Benchmark:
    """Reads the keys of [benchmark], with every target resolved to numbers."""
    options = {name: each for name, each in keys.items() if name not in ("two_stage", "data")}
    if is_two_stage := keys.get("two_stage", False):
        options = {"by": None} | {k: each for k, each in options.items() if k != "per_draw"}
    by = None if is_two_stage else keys.get("by")  # Two stages have one overall target.
    aggregation = dry.estimates._for_benchmark().aggregation(by, keys.get("weights"))
    if "area_loss" in keys:
        _require_area_loss(keys, dry.estimates)
    labels = aggregation.groups.labels
    known = {str(name): labels.unique(name) for name in labels.names if name is not None}
    with recording() as raised:
        table = load(keys["data"], "benchmark.data", files) if "data" in keys else None

    def figures(given: Any, key: str) -> Any:
        if isinstance(given, str) and table is not None:
            return from_table(table, given, known, key)
        if isinstance(given, str):
            target = _direct_target(dry, aggregation)
            return target if known else float(target.item())
        if isinstance(given, dict) or (key == "benchmark.target" and known and len(labels) > 1):
            return as_series(given, known, key)
        return pd.Series(float(given), labels) if known else given

    for name in options.keys() & {"target", "target_se"}:
        options[name] = figures(options[name], f"benchmark.{name}")
    return Benchmark(is_two_stage, options, tuple(map(message_of, raised)))


def _file_names(value: Any, key: str | None = None) -> Iterator[str]:
    if isinstance(value, list):
        for each in value:
            yield from _file_names(each, key)
    elif isinstance(value, dict):
        if key in ("data", "population", "join", "graph", "covariance") and "file" in value:
            # Folders can name people, and reports are passed on. A job's paths may have / or \.
            name = PureWindowsPath(value["file"]).name
            yield f"{name} (sheet {value['sheet']})" if "sheet" in value else name
        for inner in ("join", "data", "calibrate", "effects", "graph", "covariance"):
            yield from _file_names(value.get(inner), inner)


def sources_of(settings: Settings) -> dict[str, str]:
    """The names of the files behind an indicator, under the titles that its report gives them."""
    found = {title: _file_names(settings.get(key), key) for key, title in _SOURCE_TITLES.items()}
    listed = {title: ", ".join(dict.fromkeys(names)) for title, names in found.items()}
    return {title: names for title, names in listed.items() if names}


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
    return {
        "verdict": verdict.status,
        "headline": verdict.headline,
        "reasons": list(verdict.reasons),
        "unchecked": verdict.caveat,
        "model": fit._data.provenance.model,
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

    def identity(self) -> Any:
        output = {name: self.output[name] for name in sorted(self.output.keys() - {"directory"})}
        benchmark = self.benchmark and self.benchmark.identity()
        shapes = None if self.geometry is None else self.geometry.to_wkb(hex=True)
        levels = tuple(by[0] if len(by) == 1 else by for by in self.levels)
        search = [] if self.search is None else [self.search]
        return [output, benchmark, levels, shapes, self.sources, *search]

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
            asked.append(tuple(as_list(self.benchmark.options.get("by"))))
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

    def _tables(self, published: Estimates, fit: Any) -> Iterator[tuple[str, Any]]:
        yield from self.derived(published, fit)
        form = self.output.get("rates")
        if form and self.benchmark is not None:
            for stem, table in self._by_level(fit.estimates, fit):
                yield f"{stem}-rates-unbenchmarked", table.rate(form=form)
        # These cut across the areas, so a benchmark of the areas does not reach them.
        suffix = "" if self.benchmark is None else "-unbenchmarked"
        for by in dict.fromkeys(tuple(as_list(each)) for each in self.output.get("domains", [])):
            domain = fit.domain(by[0] if len(by) == 1 else list(by))
            yield stem_of(by) + suffix, domain
            if form:
                yield f"{stem_of(by)}-rates{suffix}", domain.rate(form=form)
        if self.output.get("blocks"):
            yield "blocks" + suffix, fit.blocks

    def _exports(self, tables: Iterable[tuple[str, Any]]) -> dict[str, bytes]:
        files, taken, label = {}, set[str](), self.output.get("label")
        for stem, table in tables:
            while stem.casefold() in taken:
                stem += "_"
            taken.add(stem.casefold())
            options = self._options("level", "cv_limits")
            first = next(iter(table.values())) if isinstance(table, Mapping) else table
            options["label"] = label if label in first.areas.columns else None
            for kind in self.formats:
                files[f"{stem}.{kind}"] = written(partial(table.export, format=kind, **options))
        return files

    def _products(self, files: Mapping[str, bytes], facts: Settings) -> Products:
        if self.search is None:
            return Products(files, facts)
        notes = [choice_in_words(self.search)]
        return Products({**files, SEARCH: indexed_csv(self.search)}, facts | {"notes": notes})

    def __call__(self, fit: Fitted, simulating: Mapping[str, Any]) -> Products:
        fit._name_sources(self.sources)
        published = fit.estimates
        if self.benchmark is not None:
            published = self.benchmark.applied(published)
        with recording() as raised:
            files = self._exports(self._tables(published, fit))
        published._add_warnings(raised)  # A domain's warning bears on what is published.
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
