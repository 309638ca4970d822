"""What a job makes of a fit: the benchmarked estimates, their tables, and the report."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..common import recording
from ..results import Estimates, Fit
from ..runs import Products
from ._benchmark import Benchmark
from ._values import Settings

REPORT, ESTIMATES = "report.html", "estimates"
_Columns = tuple[str, ...]


def _columns(by: str | list[str]) -> _Columns:
    return (by,) if isinstance(by, str) else tuple(by)


def _stem(by: _Columns) -> str:
    return "by-" + re.sub(r"[^\w-]+", "_", "-".join(by))[:60] if by else "overall"


def _written(write: Callable[[io.BytesIO], object]) -> bytes:
    write(file := io.BytesIO())
    return file.getvalue()


@dataclass(frozen=True)
class Publisher:
    """The `Finisher` of one indicator."""

    output: Settings
    benchmark: Benchmark | None
    levels: tuple[str, ...]  # of a block model, above its groups
    geometry: Any = None
    sources: dict[str, str] = field(default_factory=dict)  # the files' names, by their part

    def identity(self) -> Any:
        output = {name: self.output[name] for name in sorted(self.output.keys() - {"directory"})}
        benchmark = self.benchmark and (
            self.benchmark.is_two_stage,
            sorted(self.benchmark.options.items()),
            self.benchmark.doubts,
        )
        shapes = None if self.geometry is None else self.geometry.to_wkb(hex=True)
        return [output, benchmark, self.levels, shapes, self.sources]

    @property
    def formats(self) -> list[str]:
        return list(self.output.get("format", ["csv"]))

    def _options(self, *names: str) -> Settings:
        return {name: self.output[name] for name in names if name in self.output}

    def _groupings(self, estimates: Estimates) -> list[_Columns]:
        columns = [*estimates.areas.columns, *estimates.areas.index.names]
        asked = [
            () if by == "all" and by not in columns else _columns(by)
            for by in self.output.get("aggregates", [])
        ]
        if self.benchmark is not None:  # so that one can see the targets met
            asked += [_columns(self.benchmark.options.get("by") or [])]
            asked += [()] * self.benchmark.is_two_stage
        return list(dict.fromkeys([*((level,) for level in self.levels), *asked]))

    def derived(self, estimates: Estimates, fit: Any = None) -> Iterator[tuple[str, Estimates]]:
        """Each table that follows from the published estimates, by the stem of its file."""
        weights = None if self.benchmark is None else self.benchmark.options.get("weights")
        levels = [(level,) for level in self.levels]
        for by in [None, *self._groupings(estimates)]:
            if by is None:
                stem, table = ESTIMATES, estimates
            elif fit is not None and self.benchmark is None and by in levels:
                stem, table = _stem(by), fit.level(*by)
            else:
                stem, table = _stem(by), estimates.aggregate(list(by) or None, weights)
            yield stem, table
            if self.output.get("changes"):
                yield f"{stem}-changes", table.change()

    def _tables(self, published: Estimates, fit: Any) -> Iterator[tuple[str, Any]]:
        yield from self.derived(published, fit)
        # These cut across the areas, so a benchmark of the areas does not reach them.
        suffix = "" if self.benchmark is None else "-unbenchmarked"
        for by in dict.fromkeys(map(_columns, self.output.get("domains", []))):
            yield _stem(by) + suffix, fit.domain(by[0] if len(by) == 1 else list(by))
        if self.output.get("blocks"):
            yield "blocks" + suffix, fit.blocks

    def _exports(self, published: Estimates, fit: Fit) -> dict[str, bytes]:
        files, taken, label = {}, set[str](), self.output.get("label")
        for stem, table in self._tables(published, fit):
            while stem.casefold() in taken:
                stem += "_"
            taken.add(stem.casefold())
            options = self._options("level", "cv_limits")
            options["label"] = label if label in table.areas.columns else None
            for kind in self.formats:
                files[f"{stem}.{kind}"] = _written(partial(table.export, format=kind, **options))
        return files

    def __call__(self, fit: Fit) -> Products:
        fit._name_sources(self.sources)
        published = fit.estimates
        if self.benchmark is not None:
            published = self.benchmark.applied(published)
        with recording() as raised:
            files = self._exports(published, fit)
        published._add_warnings(raised)  # a domain's warning bears on what is published
        if self.output.get("report", True):
            options = self._options("title", "level", "cv_limits", "label")
            report = io.BytesIO()
            verdict = fit.report(report, estimates=published, geometry=self.geometry, **options)
            files = {REPORT: report.getvalue(), **files}
        else:
            verdict = fit.verdict(estimates=published, **self._options("cv_limits"))
        if self.output.get("save"):
            files["fit.nc"] = _written(partial(fit.save, data=self.output.get("save_data", False)))
            files[f"{ESTIMATES}.nc"] = _written(published.save)
        cv = published.summary()["cv"].to_numpy()
        facts = {
            "verdict": verdict.status,
            "headline": verdict.headline,
            "reasons": list(verdict.reasons),
            "model": fit._description,
            "benchmark": " ".join(published._provenance.benchmarks),
            "estimates": len(published),
            "median_cv": float(np.median(cv[np.isfinite(cv)])) if np.isfinite(cv).any() else None,
        }
        return Products(files, facts)
