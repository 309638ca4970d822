"""A drafted job as commented TOML."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator

import pandas as pd

from ._drafting import Draft
from ._rules import lacks_direct_target
from ._text import as_toml
from ._values import UNDECIDED, Settings

_MOST_COLUMNS = 1000
MEANINGS = {
    "drop": "Rows to leave out, since they are totals and no areas",
    "type": '"area", "unit", "block" or "cell"',
    "formula": 'The estimated column, then its covariates, as in "y ~ log(x) + `median age`"',
    "estimate": "The column to estimate",
    "population": "The file of the areas, cells, units or blocks to estimate",
    "area": "The column that tells the areas apart",
    "se": "The column of standard errors. For other errors, use variance or moe in its place",
    "variance": "The column of sampling variances",
    "moe": "The column of margins of error",
    "moe_level": "The margins' confidence level: mostly 0.95, but 0.90 at the US Census Bureau",
    "kind": '"total" for counts and sums; "mean" for rates, shares and averages',
    "size": "The column of population sizes",
    "link": '"identity"; "log" for positive values; "logit" for shares from 0 to 1; "undercount"',
    "time": "The column of periods",
    "population_kind": 'What a row of the population is: "means" (an area), "cells" or "units"',
    "family": '"normal" or "bernoulli" (yes and no); a cell model has others too',
    "cells": "The columns that divide an area into cells",
    "levels": "The blocks' columns of geography, coarse to fine. The last keys the data",
    "weight": "The column of sampling weights",
    "strata": "The column of strata",
    "psu": "The column of primary sampling units",
    "target": 'The figure to meet; "direct" for the survey\'s own; or a column of the file in data',
    "by": "The column of groups that each have a target",
    "data": "The file of targets, with a row for each group",
    "seed": "The same seed gives the same numbers",
    "label": "The column of the areas' names",
    "title": "Of the report",
    "format": 'Of the tables: any of "csv", "xlsx" and "parquet"',
    "cv_limits": "The largest coefficients of variation of reliable and of usable estimates",
    "aggregates": 'Further tables, that add up the areas: by a column, or "all" together',
}
# Shown as comments, where the job does not have them.
_SUGGESTED: dict[str, Settings] = {
    "design": {"strata": "stratum", "psu": "cluster"},
    "benchmark": {"target": "direct", "by": "region"},
    "output": {
        "title": "Small area estimates",
        "format": ["csv", "xlsx"],
        "cv_limits": [0.15, 0.3],
        "aggregates": ["all"],
    },
}
_FOR_AREAS: Settings = {"link": "identity", "size": "population"}
_ORDER = ("data", "population", "design", "model", "benchmark", "fit", "output")


def _column_lines(title: str, table: pd.DataFrame) -> Iterator[str]:
    yield f"# The file under [{title}] has {len(table):,} rows, and these columns:"
    described = table.attrs.get("labels", {})
    for name in table.columns[:_MOST_COLUMNS]:
        values = table[name].dropna()
        if not len(values):
            content = "empty"
        elif values.dtype.kind in "iuf":
            content = f"numbers from {values.min():.10g} to {values.max():.10g}"
        else:
            content = f"{values.nunique():,} values, such as {as_toml(str(values.iloc[0])[:40])}"
        if 0 < len(values) < len(table):
            content += f"; {len(table) - len(values):,} missing"
        label = f" {as_toml(described[name])}" if name in described else ""
        yield f"#   {as_toml(str(name))}{label}: {content}"
    if table.shape[1] > _MOST_COLUMNS:
        yield f"#   and {table.shape[1] - _MOST_COLUMNS:,} more"


def _section_lines(title: str, draft: Draft) -> Iterator[str]:
    keys, suggested = draft.document.get(title, {}), _SUGGESTED.get(title, {})
    if title == "model" and keys["type"] == "area":
        suggested = _FOR_AREAS
    meanings = MEANINGS
    if title == "benchmark" and lacks_direct_target(draft.document["model"]):
        suggested = suggested | {"target": UNDECIDED}
        meanings = MEANINGS | {"target": "The figure to meet, or a column of the file in data"}
    is_off = title not in draft.document and title != "output"
    if is_off:
        yield "# To make the estimates meet an official figure, remove the # before [benchmark]"
        yield "# and before target."
    yield f"{'# ' * is_off}[{title}]"
    for name, value in (keys | suggested | keys).items():
        meaning = meanings.get("population" if title == "population" else name)
        is_guess = ("estimate" if name == "formula" else name) in draft.guessed and name in keys
        if meaning is not None:
            comment = f"{meaning}.{' GUESSED: check it.' * is_guess}"
            yield from textwrap.wrap(comment, 100, initial_indent="# ", subsequent_indent="# ")
        yield f"{'# ' * (name not in keys)}{name} = {as_toml(value)}"


def job_text(draft: Draft) -> str:
    lines = [
        "# A job for smallarea: check it with `smallarea check`, and run it with `smallarea run`.",
        "# A line that starts with # is a comment. Paths start from this file's folder.",
        f"version = {draft.document['version']}",
    ]
    for title in _ORDER:
        if title in draft.document or title in ("benchmark", "output"):
            lines += ["", *_section_lines(title, draft)]
    for title, table in draft.tables.items():
        lines += ["", *_column_lines(title, table)]
    return "\n".join(lines) + "\n"
