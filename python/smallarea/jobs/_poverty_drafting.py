"""The guesses that turn a survey and a census into a first job for a poverty map.

Like the rest of the drafting, it speaks of what is known by the names of the flags.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, as_list
from ..data import Grouping, counted, is_blank, listing, words_of
from ..indicators import Request
from ._censuses import Contents, Outline
from ._guessing import CLUSTERS, CODES, PLACES, named_like, of_microdata, only, quantities
from ._schema import default_indicators
from ._values import UNDECIDED, Settings
from ._vocabulary import flag_of

# Any of these flags asks for a poverty map.
POVERTY_FLAGS = (
    *("indicators", "line", "household_size", "grouping", "transform", "transform_parameter"),
    *("transform_shift", "unit_variance", "cluster_size"),
)
_INCOMES = r"(?:.* )?(?:\w*income|consumption|expenditures?|welfare|earnings|pcexp|pcc)(?: .*)?"
_PLACE = rf"(?:{PLACES})(?: ?(?:{CODES}|name))?"
_NO_COVARIATE = (
    rf"{_PLACE}|{CLUSTERS}|(?:.* )?(?:{CODES}|name|key|serial|weight|wgt|wt)|(?:hh?|p)(?:id|wt)|"
    r"(?:hh|household|row)(?: ?(?:no|number))?|index|unnamed.*|column \d+|strat(?:a|um)|"
    r"(?:.* )?(?:poor|poverty|quintile|decile)(?: .*)?"
)
_COUNTS = r"(?:.* )?(?:n|count|freq|frequency|households|size|total|pop|population|weight)"
_MOST_CATEGORIES = 20
_ROWS_PER_TERM = 10
_LEAST_NEW_PART = 1e-6  # of a column's length, once the earlier covariates are taken out of it
_SAME_ORDER = 0.99  # A rank correlation above this shows that a column is the income over again.


def as_poverty_map(stated: Settings) -> Settings:
    """Reads the flags of a poverty map, and adds what they imply."""
    facts = {"model": "unit", "transform": "shifted_log"} | stated
    if facts["model"].strip().casefold() != "unit":
        flag = flag_of(next(name for name in POVERTY_FLAGS if name in stated))
        raise InputError(f"{flag} is for a poverty map, whose --model is unit. Leave one out.")
    if "transform" not in stated and stated.keys() & {"transform_parameter", "transform_shift"}:
        raise InputError("Name the transformation whose parameter is given, in --transform.")
    if "indicators" in facts:
        listed = (name.strip() for each in facts["indicators"] for name in each.split(","))
        facts["indicators"] = list(filter(None, listed))
    if "line" in facts:
        lines = list(map(_line, facts["line"]))
        facts["line"] = lines[0] if len(lines) == 1 else lines
    facts.setdefault("indicators", default_indicators("line" in facts))
    return facts


def _line(given: str) -> Any:
    if re.fullmatch(r"-?\d*\.?\d+(e\d\d?)?", given):
        return int(given) if re.fullmatch(r"\d{1,15}", given) else float(given)
    if re.fullmatch(r"[$€£]?[\d.,' ]+", given):
        raise InputError(
            f"--line is {given!r}. Give a number without separators or units, such as 8000.5, and "
            "repeat the flag for each further line."
        )
    return given


def line_columns(facts: Settings) -> list[str]:
    return Request.of("gap", facts["line"]).line_columns if "line" in facts else []


def needed_for_poverty(facts: Settings) -> Iterator[str]:
    request = Request.of(facts["indicators"], facts.get("line", 1))
    if request.lines:
        yield "line"
    if "target" in facts and len(request.indicators) > 1:
        yield "target_indicator"


def looks_like_income(name: Any, sample: pd.DataFrame) -> bool:
    """Whether the column is named like an income, and has an income's long upper tail."""
    if name not in quantities(sample) or not named_like([name], _INCOMES):
        return False
    return bool(sample[name].nunique() > _MOST_CATEGORIES and sample[name].skew() > 0.5)  # type: ignore[operator, unused-ignore]


def _lies_within(sample: pd.DataFrame, inner: str, outer: str) -> bool:
    """Whether each level of one column lies in a single level of the other."""
    rows = sample[~is_blank(sample[inner]) & ~is_blank(sample[outer])]
    return len(rows) > 0 and not Grouping.of(rows, inner).straddles(Grouping.of(rows, outer)).any()


def _finest(sample: pd.DataFrame, places: list[str]) -> str | None:
    return next(
        (name for name in places if all(_lies_within(sample, name, other) for other in places)),
        None,
    )


def _fault(values: pd.Series, census: Contents) -> str | None:
    """Says why the two files do not both allow a column as a covariate, if they do not."""
    for source, missing in {"census": census.missing, "survey": is_blank(values).sum()}.items():
        if missing:
            return f"{counted(missing, 'value')} missing in the {source}; fill in, and add it"
    if values.dtype.kind in "iuf":
        if census.limits is None:
            return "numbers in the survey, but not in the census"
        return None if np.isfinite([*census.limits, values.sum()]).all() else "an infinite value"
    categories = set(values.drop_duplicates())
    if values.dtype.kind not in "bO":
        return "neither numbers nor text"
    if len(categories) > _MOST_CATEGORIES:
        return f"over {_MOST_CATEGORIES} categories"
    if not census.values:
        return "text in the survey, but not in the census"
    unseen = [each for each in census.values if each not in categories]
    return f"the survey lacks the census's {listing(unseen)}" if unseen else None


def _terms(values: pd.Series) -> Floats:
    if values.dtype.kind in "iuf":
        return np.array(values, dtype=float)[:, None]
    return np.array(pd.get_dummies(values.astype(str), drop_first=True), dtype=float)


def _repeats_income(values: pd.Series, incomes: pd.Series) -> bool:
    """Whether it is a function of the income, as its logarithm and a flag of the poor are."""
    known = incomes.notna()
    values, incomes = values[known], incomes[known]
    if values.nunique() <= _MOST_CATEGORIES:
        spans = incomes.groupby(values, observed=True).agg(["min", "max"]).sort_values("min")
        return bool(np.all(spans["max"].to_numpy()[:-1] <= spans["min"].to_numpy()[1:]))
    return bool(abs(values.rank().corr(incomes.rank())) > _SAME_ORDER)


def _candidates(sample: pd.DataFrame, census: Outline, facts: Settings) -> dict[str, str | None]:
    """The columns of both files that have no other role, with any reason against each."""
    roles = ("estimate", "area", "weight", "strata", "psu", "size", "label")
    taken = {*(facts.get(role) for role in roles), *line_columns(facts)}
    income: str = facts["estimate"]
    sample, reasons = sample[sample[income].notna()], dict[str, str | None]()
    basis = np.full((len(sample), 1), len(sample) ** -0.5)
    for name in (each for each in sample.columns if each in census.columns and each not in taken):
        if "`" in name:
            reasons[name] = "a backtick in its name"
        elif f" {words_of(income)} " in f" {words_of(name)} " or named_like([name], _NO_COVARIATE):
            reasons[name] = "named like an id, a place, a weight or a measure of income"
        elif fault := _fault(sample[name], census.columns[name]):
            reasons[name] = fault
        elif _repeats_income(sample[name], sample[income]):
            reasons[name] = "constant, or a function of the income"
        elif (basis.shape[1] + (terms := _terms(sample[name])).shape[1]) * _ROWS_PER_TERM > len(
            sample
        ):
            reasons[name] = "the survey is too small for more terms"
        else:
            further, sizes = np.linalg.qr(terms - basis @ (basis.T @ terms))
            if np.all(np.abs(sizes.diagonal()) > _LEAST_NEW_PART * np.linalg.norm(terms, axis=0)):
                basis, reasons[name] = np.hstack([basis, further]), None
            else:
                reasons[name] = "the earlier covariates determine it"
    return reasons


def _has_clusters_in_areas(sample: pd.DataFrame, psu: str, area: str) -> bool:
    """Whether the survey can tell an effect of its clusters from the areas' and the households'."""
    count = sample[psu].nunique()
    return sample[area].nunique() < count <= len(sample) / 2 and _lies_within(sample, psu, area)


def _kind(sample: pd.DataFrame, census: Outline, known: Settings) -> str | None:
    """Cells that were taken for households would all count alike, so any doubt leaves it open."""
    if "size" in known:
        return "cells"
    counts = named_like(census.columns.keys() - {*sample, known.get("household_size")}, _COUNTS)
    return None if counts or census.rows < len(sample) else "units"


def of_poverty_map(
    sample: pd.DataFrame, census: Outline | None, known: Settings
) -> tuple[Settings, list[str]]:
    """Guesses the flags that are not `known`, and the effect of the survey's clusters.

    It also returns a line for each column that it left out of the covariates, with the reason.
    """
    shared = [name for name in sample.columns if census is not None and name in census.columns]
    places = [name for name in named_like(shared, _PLACE) if name != known.get("psu")]
    incomes = [name for name in sample.columns if looks_like_income(name, sample)]
    found: Settings = {
        "estimate": only(incomes),
        "area": _finest(sample, places),
        "psu": only(set(named_like(sample.columns, CLUSTERS)) - {known.get("area")}),
        "population_kind": census and _kind(sample, census, known),
    }
    found = {name: each for name, each in found.items() if each and name not in known}
    found |= of_microdata(sample, None, found | known)
    facts = found | known
    area, psu = facts.get("area", UNDECIDED), facts.get("psu")
    if area in sample and psu in sample and _has_clusters_in_areas(sample, facts["psu"], area):
        found["effects"] = [{"type": "IID", "column": psu}]
    if area in sample and "grouping" not in known:
        wider = [name for name in places if sample[name].nunique() < sample[area].nunique()]
        found["grouping"] = [*(name for name in wider if _lies_within(sample, area, name)), "all"]
    reasons: dict[str, str | None] = {}
    is_open = not known.keys() & {"formula", "covariate"}
    if is_open and census is not None and facts.get("estimate") in quantities(sample):
        reasons = _candidates(sample, census, facts)
        found["covariate"] = [name for name, reason in reasons.items() if reason is None]
    left_out = [f"{name!r}: {reason}." for name, reason in reasons.items() if reason]
    return {name: each for name, each in found.items() if as_list(each)}, left_out
