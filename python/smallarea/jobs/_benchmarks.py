"""A job's benchmark or calibration: its targets, its dry run, and its use on a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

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
from ..data import Aggregation, column, listing, weights_in
from ..fits import Estimates, Fit, Fitted
from ..models import DryRun
from ._labels import as_series, from_table, like
from ._tables import Files, captured, load
from ._values import Settings

_NOT_ARGUMENTS = "two_stage", "calibrate", "data", "as_shares"


@dataclass(frozen=True)
class Benchmark:
    is_two_stage: bool
    options: Settings  # These are the arguments of the method of `Estimates`, with the target.
    warnings: tuple[str, ...] = ()  # These came from reading the file of targets.
    calibrates: bool = False  # The options are then those of the fit's `calibrate`.

    def identity(self) -> Any:
        shared = self.is_two_stage, sorted(self.options.items()), self.warnings
        return (*shared, "calibrate") if self.calibrates else shared

    def fit_from(self, fit: Fitted, **indicator: Any) -> Fitted:
        """The fit that is published. Only a calibration changes it."""
        return cast(Fit, fit).calibrate(**self.options, **indicator) if self.calibrates else fit

    def applied(self, estimates: Estimates) -> Estimates:
        """The published estimates, from those of the fit that `fit_from` gave."""
        if self.calibrates:
            result = Estimates._copy_of(estimates)
        elif self.is_two_stage:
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

    def _as_benchmark(self, made_up: Estimates) -> Benchmark:
        """A benchmark that needs of its targets what this calibration does."""
        options = {k: each for k, each in self.options.items() if k in ("by", "target")}
        lower, upper = (np.isfinite(each).all() for each in made_up._limits)
        options["method"] = "logit" if lower and upper else "ratio" if lower else "difference"
        if self.options.get("partial") and isinstance(given := options["target"], pd.Series):
            own = made_up.aggregate(options.get("by")).summary()["estimate"]
            options["target"] = pd.concat([given, own[~own.index.isin(given.index)]])
        return Benchmark(False, options, self.warnings)

    def dry_run(self, made_up: Estimates) -> Estimates:
        """Tries the benchmark on made-up draws, and refuses only what would fail after the fit."""
        if self.calibrates:
            trial = partial(self._as_benchmark(made_up).dry_run, made_up)
            # A thinly sampled group is often far from its known result, which the fit allows for.
            return captured(trial)[0] if self.options.get("by") else trial()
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


def _by_category(table: pd.DataFrame, columns: Any, known: Settings, key: str) -> pd.Series:
    """Reads a column of figures for each category or outcome, which is the last of `known`."""
    *groups, outcome = known
    named = columns if isinstance(columns, dict) else dict(zip(columns, columns, strict=True))
    labels = like(named, known[outcome])
    if unknown := [each for each in labels if each not in list(known[outcome])]:
        raise InputError(
            f"{bare(key)} names {listing(unknown)}, and the outcome has {listing(known[outcome])}.",
            remedy='Say which column holds each of those, as in { Labour = "lab_votes", ... }.',
        )
    parts = [from_table(table, name, {g: known[g] for g in groups}, key) for name in named.values()]
    if not groups:
        return pd.Series(parts, pd.Index(labels, name=outcome))
    wide = dict(zip(labels, cast(list[pd.Series], parts), strict=True))
    return pd.concat(wide, names=[outcome]).reorder_levels(list(known))


def _as_shares(figures: pd.Series) -> pd.Series:
    """Divides each group's counts or percentages, by category, by their sum."""
    groups = list(range(figures.index.nlevels - 1))
    return figures / (figures.groupby(level=groups).transform("sum") if groups else figures.sum())


def names_columns(given: Any) -> bool:
    """Whether a key of figures names one or more columns of the file of targets."""
    values = given.values() if isinstance(given, dict) else as_list(given)
    return all(isinstance(each, str) for each in values)


def matched_to(keys: Settings, dry: DryRun) -> Estimates:
    """The made-up estimates whose groups the targets are for. A calibration's may cut areas."""
    by, table = as_list(keys.get("by")), dry.estimates.areas
    if not keys.get("calibrate") or set(by) <= {*table.columns, *table.index.names}:
        return dry.estimates
    if keys["target"] == "direct" and "data" not in keys:
        raise InputError(
            f"The target 'direct' needs groups of whole areas, and {listing(by)} cuts across them.",
            remedy="Give the survey's own figures as the target instead.",
        )
    return dry.domain(by) or dry.estimates


def benchmark_of(keys: Settings, dry: DryRun, files: Files) -> Benchmark:
    """Reads the keys of [benchmark], with every target resolved to numbers."""
    options = {name: each for name, each in keys.items() if name not in _NOT_ARGUMENTS}
    if is_two_stage := keys.get("two_stage", False):
        options = {"by": None} | {k: each for k, each in options.items() if k != "per_draw"}
    if calibrates := keys.get("calibrate", False):
        # The survey's own figure is no new information, and holding each draw to it would be false.
        options.setdefault("per_draw", keys["target"] != "direct" or "data" in keys)
    by = None if is_two_stage else keys.get("by")  # Two stages have one overall target.
    aggregation = matched_to(keys, dry)._for_benchmark().aggregation(by, keys.get("weights"))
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
        if names_columns(given) and table is not None:
            if dry.estimates.outcome is None:
                raise InputError(
                    f"{bare(key)} names several columns, and the model has one outcome. Keep one."
                )
            return _by_category(table, given, known, key)
        if isinstance(given, dict) or (key == "benchmark.target" and known and len(labels) > 1):
            return as_series(given, known, key)
        return pd.Series(float(given), labels) if known else given

    for name in options.keys() & {"target", "target_se"}:
        options[name] = figures(options[name], f"benchmark.{name}")
    if keys.get("as_shares"):
        options["target"] = _as_shares(options["target"])
    return Benchmark(is_two_stage, options, tuple(map(message_of, raised)), calibrates)
