"""What a job makes of a poverty map's fit: each indicator for each grouping, and one report."""

from __future__ import annotations

import io
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

import pandas as pd

from ..common import InputError, as_list, bare, recording
from ..data import listing, unknown_name
from ..fits import Estimates, Fitted, Indicators, UnitFit
from ..indicators import Request
from ..models import DryRun, no_domain
from ..reporting import CV_LIMITS, IndicatorSet
from ..runs import Products
from ._benchmarks import Benchmark, benchmark_of
from ._publishing import (
    ESTIMATES,
    REPORT,
    SAVED_FIT,
    Columns,
    Publisher,
    facts_of,
    stem_of,
    written,
)
from ._tables import Files
from ._values import Settings
from ._vocabulary import in_keys

Benchmarks = dict[str, Benchmark]  # by indicator

_AREAS = ""  # No other grouping has this label, since each is labelled by its position.


def request_of(poverty: Settings) -> Request:
    """Reads the indicators under [poverty]. It needs no data."""
    request = Request.of(poverty["indicators"], poverty.get("line"), poverty.get("weights"))
    if "line" in poverty and not request.lines:
        raise InputError(
            f"{bare('poverty.line')} is not used.",
            remedy=f"Add headcount, gap or severity to {bare('poverty.indicators')}, or leave it "
            "out.",
        )
    return request


def groupings_of(settings: Settings) -> tuple[Columns, ...]:
    """Every grouping but the areas that gets a table. The whole census has no columns."""
    output, benchmark = settings["output"], settings.get("benchmark")
    asked = [
        *settings["poverty"].get("by", []),
        *output.get("aggregates", []),
        *output.get("domains", []),
    ]
    compare = settings.get("compare", {})
    references = (
        each for key in ("exceedance", "difference", "ratio") for each in compare.get(key, [])
    )
    asked += [each for each in references if isinstance(each, str)]
    if "public_report" in settings:
        asked.append("all")
    if benchmark is not None:  # These tables show that the targets are met.
        asked.append(benchmark.get("by", "all"))
        if benchmark.get("two_stage"):
            asked.append("all")
    return tuple(dict.fromkeys(() if by == "all" else tuple(as_list(by)) for by in asked))


def arguments_of(poverty: Settings, groupings: tuple[Columns, ...]) -> Settings:
    """The arguments of `UnitFit.indicators`. One simulation then serves all the groupings."""
    further = {str(place): list(by) or "all" for place, by in enumerate(groupings)}
    return {
        "names": poverty["indicators"],
        "line": poverty.get("line"),
        "by": {_AREAS: None} | further,
        "weights": poverty.get("weights"),
    }


def benchmarked_names(benchmark: Settings, request: Request) -> list[str]:
    """The indicators that the benchmark is for. Only those that average over areas can be."""
    known = {each.name: each for each in request.indicators}
    additive = [name for name, each in known.items() if each.is_additive]
    key = bare("benchmark.indicator")
    choices = f"Name one of {listing(additive)} in {key}."
    if not additive:
        choices = "Only a mean, headcount, gap or severity can be benchmarked."
    if "indicator" not in benchmark and len(known) > 1:
        raise InputError("The benchmark must say which indicator it is for.", remedy=choices)
    names = list(dict.fromkeys(benchmark.get("indicator", known)))
    for name in names:
        lines = [each for each in additive if each.startswith(f"{name}(")]
        if lines and name not in known:
            raise InputError(
                f"{key} is {name!r}, which the job estimates at several lines.",
                remedy=f"Name one of {listing(lines)}.",
            )
        if name not in known:
            raise InputError(
                f"{key} is {name!r}, which the job does not estimate.",
                remedy=unknown_name(name, additive) if additive else choices,
            )
        if name not in additive:
            raise InputError(
                f"{name!r} cannot be benchmarked, since a region's figure is not the average of "
                "its areas' figures.",
                remedy=choices,
            )
    return names


def _own_keys(benchmark: Settings, name: str, names: list[str]) -> Settings:
    """The keys of one indicator's benchmark. Several indicators each need their own figures."""
    keys = {key: each for key, each in benchmark.items() if key != "indicator"}
    if len(names) == 1 or (keys["target"] == "direct" and "data" not in keys):
        return keys
    for key in keys.keys() & {"target", "target_se"}:
        if not isinstance(keys[key], dict) or keys[key].keys() != set(names):
            raise InputError(
                f"{bare('benchmark.indicator')} lists several, so {bare(f'benchmark.{key}')} must "
                f"be a table with an entry for each of {listing(names)}."
            )
        keys[key] = keys[key][name]
    return keys


def benchmarks_of(settings: Settings, dry: Mapping[str, DryRun], files: Files) -> Benchmarks:
    if (benchmark := settings.get("benchmark")) is None:
        return {}
    names = benchmarked_names(benchmark, request_of(settings["poverty"]))
    return {
        name: benchmark_of(_own_keys(benchmark, name, names), dry[name], files) for name in names
    }


def _calibration_of(name: str, poverty: Settings) -> Settings:
    """The arguments of `calibrate` that say which of the job's indicators meets the target."""
    request = request_of(poverty)
    wanted = next(each for each in request.indicators if each.name == name)
    line = poverty.get("line") if wanted.line is not None else None
    if isinstance(line, list | dict):
        lines = list(line.values()) if isinstance(line, dict) else line
        line = lines[request.lines.index(wanted.line)]
    return {"indicator": wanted.kind, "line": line, "weights": poverty.get("weights")}


def _is_made_of_areas(by: Columns, areas: Estimates) -> bool:
    return set(by) <= {*areas.areas.columns, *areas.areas.index.names}


@dataclass(frozen=True)
class MapPublisher(Publisher):
    """Publishes a set of indicators. A region's figures come from its own households."""

    poverty: Settings = field(default_factory=dict)
    groupings: tuple[Columns, ...] = ()
    benchmarks: Benchmarks = field(default_factory=dict)

    def identity(self) -> Any:
        benchmarks = [(name, each.identity()) for name, each in self.benchmarks.items()]
        asked = sorted(self.poverty.items())
        return [*super().identity(), asked, self.groupings, benchmarks]

    def _added_up(self, name: str, published: Estimates, by: Columns, own: Estimates) -> Estimates:
        """Averages benchmarked areas. `own` is the groups' result from their households."""
        weights = self.benchmarks[name].options.get("weights")
        added = published.aggregate(list(by) or None, weights)
        # A region has a direct estimate even if some of its areas have none.
        if weights is None and added.areas.index.equals(own.areas.index):
            added._direct = own._direct
        return added

    def _by_grouping(
        self, published: Indicators, found: Mapping[str, Indicators]
    ) -> Iterator[tuple[str, Indicators]]:
        yield ESTIMATES, published
        for place, by in enumerate(self.groupings):
            table = Indicators(found[str(place)])
            if any(each.calibrates for each in self.benchmarks.values()):
                yield stem_of(by), table
                continue
            if not all(_is_made_of_areas(by, published[name]) for name in self.benchmarks):
                yield f"{stem_of(by)}-unbenchmarked", table
                continue
            for name in self.benchmarks:
                table[name] = self._added_up(name, published[name], by, table[name])
            yield stem_of(by), table

    def _calibrated(self, fit: Fitted) -> Fitted:
        for name, benchmark in self.benchmarks.items():
            if benchmark.calibrates:
                fit = benchmark.fit_from(fit, **_calibration_of(name, self.poverty))
        return fit

    def compared(self, tables: Mapping[str, Indicators]) -> Iterator[tuple[str, Any]]:
        """Each comparison's table, for all the indicators. `tables` has each grouping's."""
        found: dict[str, dict[str, Any]] = {}
        for name, estimates in tables[ESTIMATES].items():

            def reference(by: list[str], name: str = name) -> Estimates:
                return tables[stem_of(tuple(by))][name]

            comparisons = self.comparisons(self.groupings_of(estimates, no_domain))
            for stem, table in comparisons.of_areas(estimates, reference):
                found.setdefault(stem, {})[name] = table
        for stem, each in found.items():
            is_plain = isinstance(next(iter(each.values())), pd.DataFrame)
            yield stem, pd.concat(each, names=["indicator"]) if is_plain else Indicators(each)

    def __call__(self, fit: Fitted, simulating: Mapping[str, Any]) -> Products:
        fit._name_sources(self.sources)
        fit = self._calibrated(fit)
        arguments = arguments_of(self.poverty, self.groupings)
        found: Any = cast(UnitFit, fit).indicators(**arguments, **simulating)
        published = Indicators(found[_AREAS])
        for name, benchmark in self.benchmarks.items():
            published[name] = benchmark.applied(published[name])
        with recording() as raised:
            tables = list(self._by_grouping(published, found))
            files = self._exports([*tables, *self.compared(dict(tables))])
        together = dict(published)
        for by, (stem, table) in zip(self.groupings, tables[1:], strict=True):
            where = f"by {' and '.join(by)}" if by else "overall"
            where += "" if stem == stem_of(by) else " before benchmarks"
            together |= {f"{name} {where}": each for name, each in table.items()}
        for each in together.values():
            each._add_warnings(raised)
        if self.public_report is not None:
            ids, overall = next(iter(published.values())).areas.index, dict(tables)[stem_of(())]
            files = self._public_files(published, ids, overall=overall) | files
        level, limits = self.output.get("level", 0.95), self.output.get("cv_limits", CV_LIMITS)
        judged = IndicatorSet.of(together, level, limits, self.output.get("label"))
        if self.output.get("report", True):
            from ..reporting.figures import write_report

            write_report(
                judged, report := io.BytesIO(), self.output["title"], self.geometry, in_keys
            )
            files = {REPORT: report.getvalue(), **files}
        if self.output["save"]:
            files[SAVED_FIT] = written(partial(fit.save, data=self.output["save_data"]))
        return self._products(files, facts_of(fit, published, judged.verdict))
