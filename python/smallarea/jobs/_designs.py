"""A job's survey design: its calibration, its replicates, and the direct estimates it gives."""

from __future__ import annotations

import fnmatch
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, bare, explaining
from ..data import (
    Grouping,
    column,
    counting_note,
    is_blank,
    is_possible,
    lacks_answer,
    listing,
    numbers_in,
    refuse_rows,
)
from ..survey import Design, DomainEstimates
from ._labels import flattened, like, spelt
from ._schema import ESTIMATOR_KEYS
from ._tables import Files, captured, load
from ._values import Settings

_GROUP = "the benchmark's group"
_STEPS = "calibrate", "make_replicates"
_TOTALS_FILE = "design.calibrate.data"
_MOSTLY = 0.75  # If this share of the replicates are named alike, the others are in doubt.
_CROSS = ":"  # It joins crossed columns, and their categories.


def _totals_in(table: pd.DataFrame) -> Settings:
    """Reads a file of totals into the form that they have inside a job."""
    needing = f"{bare(_TOTALS_FILE)}, for its totals,"
    if unknown := [name for name in table if name not in ("column", "category", "total")]:
        raise InputError(
            f"{bare(_TOTALS_FILE)} takes the columns column, category and total, and has "
            f"{listing(unknown)}.",
            remedy=f"Rename them, or list those to read in {_TOTALS_FILE}.columns.",
        )
    names, values = column(table, "column", needing), numbers_in(table, "total", needing)
    refuse_rows(
        table.rename_axis("row"),
        is_blank(names) | ~np.isfinite(values),
        f"{bare(_TOTALS_FILE)} lacks the column or the total",
        f"{counting_note(table)}Fill them in, or remove them.",
    )
    categories = table.get("category", pd.Series(np.nan, table.index))
    totals: Settings = {}
    rows = zip(map(spelt, names), categories.tolist(), is_blank(categories), values, strict=True)
    for name, category, is_amount, value in rows:
        earlier = totals.setdefault(name, {})
        if not isinstance(earlier, dict) or (earlier and is_amount) or spelt(category) in earlier:
            where = "" if is_amount else f" in the category {spelt(category)!r}"
            raise InputError(
                f"{bare(_TOTALS_FILE)} has more than one total for {name!r}{where}.",
                remedy="Give a column either one total, or one count for each category.",
            )
        if is_amount:
            totals[name] = float(value)
        else:
            earlier[spelt(category)] = float(value)
    return totals


def with_totals_read(settings: Settings, files: Files) -> Settings:
    """Replaces any file of calibration totals by the totals themselves."""
    keys = dict(settings.get("design", {}).get("calibrate", {}))
    if "data" not in keys:
        return settings
    totals = _totals_in(load(keys.pop("data"), _TOTALS_FILE, files))
    return settings | {"design": settings["design"] | {"calibrate": keys | {"totals": totals}}}


def _margin(name: str, counts: Settings, sample: pd.DataFrame) -> tuple[Any, dict[Any, float]]:
    """Matches a margin's categories, which a job spells as text, to those of the sample."""
    names = [name] if name in sample.columns else [each.strip() for each in name.split(_CROSS)]
    known = [column(sample, each, "design.calibrate").dropna().unique() for each in names]
    rows = []
    for *path, count in flattened(counts):
        if len(path) == 1 < len(names):
            path = [each.strip() for each in path[0].split(_CROSS)]
        if len(path) != len(names):
            raise InputError(
                f"In {bare('design.calibrate')}, {name!r} needs a category of each of "
                f"{listing(names)}, and has {_CROSS.join(path)!r}.",
                remedy='Write crossed columns as "age:sex", and their categories as "young:f".',
            )
        rows.append((*path, count))
    *labels, values = zip(*rows, strict=True)
    matched = [like(each, ids.tolist()) for each, ids in zip(labels, known, strict=True)]
    categories = list(zip(*matched, strict=True))
    if len(set(categories)) < len(categories):
        raise InputError(f"In {bare('design.calibrate')}, {name!r} has a category twice. Keep one.")
    return tuple(names), dict(zip(categories, values, strict=True))


def _calibrated(design: Design, sample: pd.DataFrame, keys: Settings) -> Design:
    totals: dict[Any, Any] = {}
    for name, given in keys["totals"].items():
        by, figures = _margin(name, given, sample) if isinstance(given, dict) else (name, given)
        if by in totals:
            raise InputError(f"{bare('design.calibrate')} has {name!r} twice. Keep one.")
        totals[by] = figures
    options = {name: each for name, each in keys.items() if name != "totals"}
    with explaining(f"In {bare('design.calibrate')}: "):
        return design.calibrate(totals, **options)


def _replicates(sample: pd.DataFrame, pattern: str, weight: str | None) -> list[str]:
    """The columns that fit a pattern, less a flag such as IPUMS's REPWTP beside REPWTP1 to 80."""
    names = [n for n in sample.columns if n != weight and fnmatch.fnmatchcase(n, pattern)]
    if not names:
        raise InputError(
            f"design.replicates is {pattern!r}, which fits no column.",
            remedy='Give a list, or a pattern such as "repwt*".',
        )
    shapes = {name: re.sub(r"\d+", "[0-9]*", name) for name in names}
    usual, count = Counter(shapes.values()).most_common(1)[0]
    if count < _MOSTLY * len(names):
        return names
    others = [name for name in names if shapes[name] != usual]
    if strays := [name for name in others if not sample[name].dropna().isin([0, 1]).all()]:
        raise InputError(
            f"design.replicates is {pattern!r}, which fits {listing(strays)} as well as {count} "
            "columns that are numbered alike.",
            remedy=f'Give a narrower pattern, such as "{usual}", or list the replicates.',
        )
    return [name for name in names if name not in others]


def design_of(sample: pd.DataFrame, keys: Settings) -> Design:
    options = {name: each for name, each in keys.items() if name not in (*ESTIMATOR_KEYS, *_STEPS)}
    if isinstance(pattern := options.get("replicates"), str):
        options["replicates"] = _replicates(sample, pattern, options.get("weight"))
    design = Design(sample, **options)
    if "calibrate" in keys:
        design = _calibrated(design, sample, keys["calibrate"])
    if "make_replicates" in keys:
        # Every build of a job's model must give the same weights, so the seed is never fresh.
        with explaining(f"In {bare('design.make_replicates')}: "):
            design = design.with_replicates(**{"seed": 0} | keys["make_replicates"])
    return design


@dataclass(frozen=True)
class Microdata:
    """A sample, from which the direct estimates of any areas or groups can be made."""

    sample: pd.DataFrame
    keys: Settings  # These are the keys of [design].
    outcome: str
    area: str
    time: str | None
    kind: str

    @property
    def ids(self) -> list[str]:
        return [self.area] if self.time is None else [self.area, self.time]

    def by(self, name: str | list[str], **added: Any) -> DomainEstimates:
        sample = self.sample.assign(**added)
        if "value" in self.keys:
            values = column(sample, self.outcome, "model.formula")
            (value,) = like([self.keys["value"]], values)
            is_counted = np.array(values.astype(object).isin([value]))
            if not is_possible(value, values):
                raise InputError(
                    f"design.value is {value!r}, which column {self.outcome!r} never is. "
                    f"It has {listing(values.dropna().unique())}."
                )
            sample[self.outcome] = np.where(lacks_answer(values, [value]), np.nan, is_counted)
        design = design_of(sample, self.keys)
        if "quantile" in self.keys:
            rule = self.keys.get("quantile_rule", "math")
            return design.quantile(self.outcome, self.keys["quantile"], name, rule=rule)
        if "denominator" in self.keys:
            return design.ratio(self.outcome, self.keys["denominator"], name)
        return (design.total if self.kind == "total" else design.mean)(self.outcome, name)

    def estimate_groups(self, areas: pd.Index, groups: Grouping) -> Floats:
        code = dict(zip(areas.tolist(), groups.codes.tolist(), strict=True))
        ids = self.sample.set_index(self.ids).index
        codes = np.array([code.get(each, np.nan) for each in ids], dtype=float)
        # The model's own direct estimates gave the same warnings.
        table = captured(lambda: self.by(_GROUP, **{_GROUP: codes}))[0].table
        return np.array(table["estimate"].reindex(np.arange(len(groups), dtype=float)), float)
