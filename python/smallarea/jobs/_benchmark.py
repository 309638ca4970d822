"""A job's benchmark: its targets as numbers, and a trial on stand-in estimates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import InputError, recording, warn
from ..data import Aggregation, weights_in
from ..results import Estimates
from ._capturing import captured
from ._files import Files
from ._stand_ins import StandIn
from ._tables import load
from ._targets import as_series, from_table
from ._values import Settings


@dataclass(frozen=True)
class Benchmark:
    is_two_stage: bool
    options: Settings  # of the method of `Estimates`, with the target
    doubts: tuple[str, ...] = ()  # what reading the file of targets warned of

    def applied(self, estimates: Estimates) -> Estimates:
        if self.is_two_stage:
            result = estimates.benchmark_two_stage(**self.options).units
        else:
            result = estimates.benchmark(**self.options)
        with recording() as raised:
            for doubt in self.doubts:
                warn(doubt)
        result._add_warnings(raised)
        return result

    def _by_differences(self) -> Benchmark | None:
        """The same targets, if this method scales the estimates and so depends on their signs."""
        key, scaling, shifting = (
            ("loss", "raked", "constant")
            if self.is_two_stage
            else ("method", "ratio", "difference")
        )
        if "target_se" in self.options or self.options.get(key, scaling) != scaling:
            return None
        return replace(self, options=self.options | {key: shifting})

    def tried(self, stand_ins: Estimates) -> Estimates:
        """Only what must fail after the fit too is refused."""
        try:
            result, raised = captured(lambda: self.applied(stand_ins))
        except InputError as error:
            shifting = self._by_differences()
            if shifting is None or stand_ins.draws.min() >= 0:
                raise
            result, raised = captured(lambda: shifting.applied(stand_ins))
            warn(f"Judging by the direct estimates, the benchmark may fail. {error}")
        for message in map(str, raised):
            if "large adjustment" in message:  # the others are only of the made-up draws
                warn(f"Judging by the direct estimates, {message[0].lower()}{message[1:]}")
        return result


def _direct_target(stand_in: StandIn, aggregation: Aggregation) -> pd.Series:
    estimates, groups = stand_in.estimates, aggregation.groups
    remedy = "Give the survey's own figures as the target instead."
    # The survey's figure is a mean over the population, and other weights define another mean.
    is_reweighted = aggregation.size != estimates._size
    if stand_in.survey is not None and not is_reweighted:
        values, lacking = stand_in.survey(estimates.areas.index, groups), "no sample"
    else:
        assert estimates._direct is not None
        direct, lacking = estimates._direct.values, "areas without a direct estimate"
        if estimates.kind == "total" and estimates._size is not None:
            direct = np.where(weights_in(estimates.areas, estimates._size, "size") > 0, direct, 0)
        values = aggregation.matrix @ np.where(aggregation.weights > 0, direct, 0)
        if stand_in.survey is not None:
            remedy = (
                f"A mean weighted by {aggregation.size!r} needs them all. Give figures as the "
                "target; or, if those weights are the populations, name them in size= and leave "
                "weights= out."
            )
    if np.isnan(values).any():
        raise InputError(
            f"The target 'direct' does not exist for {groups.describe(np.isnan(values))}, with "
            f"{lacking}. {remedy}"
        )
    return pd.Series(values, groups.labels)


def benchmark_of(keys: Settings, stand_in: StandIn, files: Files) -> Benchmark:
    options = {name: each for name, each in keys.items() if name not in ("two_stage", "data")}
    if is_two_stage := keys.get("two_stage", False):
        options = {"by": None} | {k: each for k, each in options.items() if k != "per_draw"}
    by = None if is_two_stage else keys.get("by")  # two stages have one target above their areas
    aggregation = stand_in.estimates._for_benchmark().aggregation(by, keys.get("weights"))
    labels = aggregation.groups.labels
    known = {str(name): labels.unique(name) for name in labels.names if name is not None}
    with recording() as raised:
        table = load(keys["data"], "benchmark.data", files) if "data" in keys else None

    def figures(given: Any, key: str) -> Any:
        if isinstance(given, str) and table is not None:
            return from_table(table, given, known, key)
        if isinstance(given, str):
            target = _direct_target(stand_in, aggregation)
            return target if known else float(target.item())
        if isinstance(given, dict) or (key == "benchmark.target" and known and len(labels) > 1):
            return as_series(given, known, key)
        return pd.Series(float(given), labels) if known else given

    for name in options.keys() & {"target", "target_se"}:
        options[name] = figures(options[name], f"benchmark.{name}")
    return Benchmark(is_two_stage, options, tuple(map(str, raised)))
