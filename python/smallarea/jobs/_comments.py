"""Writes a drafted job as TOML, with comments that explain its keys and list its columns."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterator

from ._consistency import lacks_direct_target
from ._drafting import ERRORS, Draft
from ._text import as_toml
from ._values import UNDECIDED, Settings
from ._vocabulary import FLAGS

_MOST_COLUMNS = 1000
MEANINGS = {
    "split": "A column of packed keys, each of which gets a column of its own",
    "unpivot": "The periods' columns are stacked, under these two new names",
    "keep": "Rows to keep, by their values",
    "drop": "Rows to leave out, such as totals, which are no areas",
    "pivot": "Each kind of value gets a column, and each combination of by gets one row",
    "type": '"area", "unit", "block" or "cell"',
    "formula": 'The estimated column, then its covariates, as in "y ~ log(x) + `median age`"',
    "estimate": "The column to estimate",
    "population": "The file of the areas, cells, units or blocks to estimate",
    "area": "The column that tells the areas apart",
    "se": "The column of standard errors. For other errors, use variance, moe, rse or ci_lower",
    "variance": "The column of sampling variances",
    "moe": "The column of margins of error",
    "moe_level": "The margins' confidence level: mostly 0.95, but 0.90 at the US Census Bureau",
    "rse": "The column of relative standard errors",
    "rse_unit": '"percent" if a relative error of a tenth is 10; "fraction" if it is 0.1 or 10%',
    "ci_lower": "The column of lower confidence limits",
    "ci_upper": "The column of upper confidence limits",
    "ci_level": "The limits' confidence level, such as 0.95",
    "n": "The column of respondents. With it, an area that is low by chance does not look precise",
    "area_effect": '"normal"; or "student", which lets a few areas be truly unusual',
    "effective_n": "The column of effective sample sizes: respondents over their dispersion",
    "kind": '"total" for counts and sums; "mean" for rates, shares and averages',
    "size": "The column of population sizes",
    "link": '"auto" chooses among "logit" for shares, "log" for positive values and "identity". '
    'There is also "undercount"',
    "time": "The column of periods",
    "population_kind": 'What a row of the population is: "means" (an area), "cells" or "units"',
    "family": '"normal"; "bernoulli" (yes and no); "binomial", "poisson" or "negative_binomial" '
    '(counts); "gamma" (positive amounts); "beta_binomial" (counts by cluster); "categorical" or '
    '"ordinal" (one of several answers)',
    "trials": "The column of each count's trials",
    "exposure": "The column of each count's exposure, such as years at risk",
    "cells": "The columns that divide an area into cells",
    "levels": "The blocks' columns of geography, coarse to fine. The last keys the data",
    "weight": "The column of sampling weights",
    "strata": "The column of strata",
    "psu": "The column of primary sampling units",
    "transform": 'The scale on which incomes are normal: "shifted_log", "box_cox" or "log"',
    "transform_parameter": "The shift, or Box-Cox's power. Without this key it is estimated",
    "transform_shift": "What is added to the incomes before Box-Cox",
    "unit_variance": "The covariates on which the spread of the households' errors depends",
    "cluster_size": "The households in one of the survey's clusters, whose ids the census lacks",
    "effects": "Households of one cluster are alike, which widens the intervals",
    "indicators": 'Any of "mean", "headcount", "gap", "severity", "gini", "ge0", "ge1", "ge2", '
    '"quintile_share", "median" and "quantile(0.1)"',
    "line": 'The poverty line: a number in the units of the incomes, a column, or "60% of median"',
    "household_size": "The column of the households' sizes. With it the indicators are of people, "
    "and without it of households",
    "grouping": 'Further tables, beside the areas\': by a column of the census, or "all" together',
    "geometry": "A map with the areas' column of ids, for the report's maps",
    "save_data": "The saved fit.nc then makes further indicators, and holds the survey's microdata",
    "target": 'The figure to meet; "direct" for the survey\'s own; or a column of the file in data',
    "by": "The column of groups that each have a target",
    "target_indicator": "The indicator that must meet the target: a mean, headcount, gap or "
    "severity",
    "target_data": "The file of targets, with a row for each group",
    "eblup": 'How the variance is estimated: "reml" or "ml". Area models also have "moments", and '
    'the adjusted likelihoods "amrl", "ampl", "amrl_yl" and "ampl_yl"',
    "eblup_transform": 'Of the direct estimates: "identity", "log", "logit" or "arcsine"',
    "compare": "The Bayesian fit too, and a table that sets it beside the EBLUP",
    "seed": "The same seed gives the same numbers",
    "label": "The column of the areas' names",
    "title": "Of the report",
    "format": 'Of the tables: any of "csv", "xlsx" and "parquet"',
    "cv_limits": "The largest coefficients of variation of reliable and of usable estimates",
    "aggregates": 'Further tables, that add up the areas: by a column, or "all" together',
    "calibrate": "Shift the model itself, so that subgroups across the areas meet the target too",
    "ranks": "Each area's rank, with an interval",
    "exceedance": 'The chance of being above a number, a group of areas, or "all" of them',
    "measure": "What is estimated, in words for the public",
    "suppress": "Leave out the unreliable estimates",
}
# These keys are shown as comments if the job does not have them.
_SUGGESTED: dict[str, Settings] = {
    "design": {"strata": "stratum", "psu": "cluster"},
    "eblup": {"compare": True},
    "benchmark": {"target": "direct", "by": "region"},
    "output": {
        "title": "Small area estimates",
        "format": ["csv", "xlsx"],
        "cv_limits": [0.15, 0.3],
        "aggregates": ["all"],
    },
    "compare": {"ranks": True, "exceedance": "all"},
    "public_report": {"measure": "What the figures measure", "suppress": True},
}
_SUGGESTED_FOR_POVERTY: dict[str, Settings] = {
    "poverty": {"line": "60% of median", "weights": "members"},
    "output": {"geometry": "areas.geojson"},
}
_POVERTY_MEANINGS = {
    "population": {"population": "The census"},
    "model": {
        "formula": "The income, then its covariates. Each must mean the same in both files",
        "population_kind": 'What a row of the census is: "units" (a household) or "cells"',
        "size": "The column of each cell's number of households",
    },
}
_FAMILY_OF_AREAS = (
    '"auto" chooses among "binomial", "gamma", "poisson" and "normal", and pools the sampling '
    'errors. "normal" alone takes them as known'
)
_ORDER = ("data", "population", "design", "model", "eblup", "poverty", "benchmark", "fit", "output")
# These sections are written as comments if the job does not have them.
_PURPOSES = {
    "benchmark": "To make the estimates meet an official figure",
    "compare": "To rank and compare the areas",
    "public_report": "To write a page for the public",
}


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="# ", subsequent_indent="# ")


def _column_lines(title: str, draft: Draft) -> Iterator[str]:
    outline, described = draft.outlines[title], draft.tables[title].attrs.get("labels", {})
    yield f"# The file under [{title}] has {outline.rows:,} rows, and these columns:"
    for name, contents in itertools.islice(outline.columns.items(), _MOST_COLUMNS):
        label = f" {as_toml(described[name])}" if name in described else ""
        yield f"#   {as_toml(str(name))}{label}: {contents}"
    if len(outline.columns) > _MOST_COLUMNS:
        yield f"#   and {len(outline.columns) - _MOST_COLUMNS:,} more"


def _poverty_suggestions(title: str, draft: Draft) -> Settings:
    keys, suggested = draft.document.get(title, {}), dict(_SUGGESTED.get(title, {}))
    suggested.pop("aggregates", None)
    if title == "benchmark":
        asked = draft.document["poverty"]["indicators"]
        has_one_rate = "headcount" in asked and not isinstance(
            draft.document["poverty"].get("line"), list
        )
        suggested = {"indicator": "headcount" if has_one_rate else "mean", **suggested}
    if any(e["column"] not in draft.tables.get("population", ()) for e in keys.get("effects", [])):
        suggested["cluster_size"] = 100
    return suggested | _SUGGESTED_FOR_POVERTY.get(title, {})


def _section_lines(title: str, draft: Draft) -> Iterator[str]:
    keys, suggested = draft.document.get(title, {}), _SUGGESTED.get(title, {})
    meanings = MEANINGS
    if title == "model" and keys["type"] == "area":
        suggested = {"size": "population", "area_effect": "student"}
        if "eblup" in draft.document:
            del suggested["area_effect"]
        if keys.keys() & set(ERRORS):
            suggested["n"] = "respondents"
        meanings = MEANINGS | {"family": _FAMILY_OF_AREAS}
    if title == "benchmark" and lacks_direct_target(draft.document):
        suggested = suggested | {"target": UNDECIDED}
        meanings = MEANINGS | {"target": "The figure to meet, or a column of the file in data"}
    if is_poverty_map := "poverty" in draft.document:
        suggested = _poverty_suggestions(title, draft)
        meanings = MEANINGS | _POVERTY_MEANINGS.get(title, {})
    elif title == "benchmark" and draft.document["model"]["type"] in ("unit", "cell"):
        suggested = suggested if "eblup" in draft.document else suggested | {"calibrate": True}
    if is_off := title not in draft.document and title != "output":
        yield f"# {_PURPOSES[title]}, remove the # before [{title}]"
        needed = f"{'indicator and ' if is_poverty_map else ''}target"
        yield f"# and before {needed if title == 'benchmark' else 'the keys that you want'}."
    yield f"# [{title}]" if is_off else f"[{title}]"
    unused = {name: value for name, value in suggested.items() if name not in keys}
    for name, value in (keys | unused).items():
        flag = FLAGS.get(f"{title}.{name}", name)
        meaning = meanings.get("population" if title == "population" else flag)
        flags = {"estimate", "covariate"} if name == "formula" else {flag}
        is_guess = bool(flags & draft.guessed.keys()) and name in keys
        if meaning is not None:
            yield from _comment(f"{meaning}. GUESSED: check it." if is_guess else f"{meaning}.")
        if name == "formula" and draft.left_out:
            yield "# Left out of the covariates:"
            yield from (part for each in draft.left_out for part in _comment(f"  {each}"))
        line = f"{name} = {as_toml(value)}"
        yield line if name in keys else f"# {line}"


def job_text(draft: Draft) -> str:
    lines = [
        "# A job for smallarea: check it with `smallarea check`, and run it with `smallarea run`.",
        "# A line that starts with # is a comment. Paths start from this file's folder.",
        f"version = {draft.document['version']}",
    ]
    for title in (*_ORDER, "compare", "public_report"):
        if title in draft.document or title in ("output", *_PURPOSES):
            lines += ["", *_section_lines(title, draft)]
        if title == "model" and draft.hint:
            lines += ["", *_comment(draft.hint)]
    for title in draft.tables:
        lines += ["", *_column_lines(title, draft)]
    return "\n".join(lines) + "\n"
