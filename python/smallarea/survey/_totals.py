"""Reads the totals that weights are calibrated to, and checks them against the sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Sparse,
    bare,
    finite_number,
    in_python,
    option,
    positive_number,
)
from ..data import (
    Grouping,
    column,
    complete_numbers_in,
    label_text,
    listing,
    near_miss,
    places_in,
    show,
)

AGREEING = 1e-9  # Two figures for one total agree if they differ by less than this share.
_INTERCEPTS = ("(Intercept)", "Intercept")
_FORM = in_python(
    "as in {'income': 3.9e6, 'sex': {'f': 3100, 'm': 3094}}",
    "as in { income = 3.9e6, sex = { f = 3100, m = 3094 } }",
)


@dataclass(frozen=True)
class Totals:
    """The variables to calibrate on, each with its total. A category is a variable of 0 and 1."""

    columns: Sparse  # (unit, variable)
    values: Floats
    names: list[str]
    amounts: int  # the number of variables, at the end, that are not counts
    size: float | None  # the population's, if the totals state or imply it
    is_one_margin: bool

    @classmethod
    def read(cls, table: pd.DataFrame, weights: Floats, totals: Any, size: Any) -> Totals:
        from scipy import sparse

        margins, amounts, partial, sizes = _sorted(table, plain_totals(table, totals))
        if size is not None:
            sizes[bare("size", "calibrate")] = positive_number("size", size)
        for by, counts in margins.items():
            if by not in partial:
                sizes[f"the counts of {show(by)}"] = sum(counts.values())
        whole = _agreed(sizes)
        parts: list[tuple[Any, Any, list[str]]] = [
            _margin(table, weights, by, counts, whole if by in partial else None)
            for by, counts in margins.items()
        ]
        if whole is not None and not parts:
            parts.append((np.ones((len(table), 1)), [whole], ["the population's size"]))
        for name, total in amounts.items():
            _refuse_categories(table, name)
            values = complete_numbers_in(table, name, "totals", "Fill it in, or leave it out.")
            parts.append((values[:, None], [total], [show(name)]))
        if not parts:
            raise InputError(f"{bare('totals', 'calibrate')} is empty. Give some, {_FORM}.")
        return cls(
            sparse.hstack([sparse.csr_array(each[0]) for each in parts], format="csr"),
            np.concatenate([each[1] for each in parts], dtype=float),
            [name for each in parts for name in each[2]],
            len(amounts),
            whole,
            len(margins) == 1 and not amounts,
        )


def _refuse_categories(table: pd.DataFrame, name: str) -> None:
    """A column with a few stray words is left to the check that names their rows."""
    values = column(table, name, "totals")
    if values.dtype.kind != "O":
        return
    labels = pd.Series(values.dropna().unique().tolist(), dtype=object)
    if len(labels) and pd.to_numeric(labels, errors="coerce").isna().all():
        raise InputError(
            f"Column {name!r} must hold numbers to have one total, and it holds the categories "
            f"{listing(labels)}.",
            remedy=f"Give a count for each category, {_FORM}. The population's size alone goes in "
            f"{option('calibrate.size')}.",
        )


def _pairs(given: Any, what: str) -> dict[Any, Any]:
    if isinstance(given, pd.Series) and given.index.has_duplicates:
        twice = given.index[given.index.duplicated()].unique()
        raise InputError(f"{what} has {listing(twice)} twice. Give each once.")
    return dict(given.items())


def plain_totals(table: pd.DataFrame, totals: Any) -> dict[Any, Any]:
    """A copy of the totals as nested dictionaries, which is how a design remembers them."""
    if not isinstance(totals, Mapping | pd.Series):
        raise InputError(
            f"{bare('totals', 'calibrate')} must map columns to their totals, {_FORM}."
        )
    if isinstance(totals, pd.Series) and all(name in table for name in totals.index.names):
        names = tuple(totals.index.names)  # these are one margin's counts, as from value_counts
        totals = {names if len(names) > 1 else names[0]: totals}
    plain = _pairs(totals, bare("totals", "calibrate"))
    for key, value in plain.items():
        is_crossed = isinstance(value, pd.Series) and isinstance(key, tuple) and len(key) > 1
        if is_crossed and set(value.index.names) == set(key):
            value = value.reorder_levels(list(key))
        if isinstance(value, Mapping | pd.Series):
            plain[key] = _pairs(value, f"The total of {show(key)}")
    return plain


def _category_named(table: pd.DataFrame, key: Any) -> tuple[str, Any]:
    """The column and the category that R's model matrix, or a formula here, calls `key`."""
    found = [
        (name, level)
        for name in table.columns
        if isinstance(name, str) and isinstance(key, str) and key.startswith(name)
        for level in table[name].dropna().unique().tolist()
        if key[len(name) :] in (str(level), f"[T.{level}]", f"[{level}]")
        or (isinstance(level, bool) and key[len(name) :] == str(level).upper())
    ]
    if len(found) == 1:
        return found[0]
    problem = "is neither a column nor a column's name followed by one of its sampled categories"
    if found:
        problem = f"could be a category of any of {listing(name for name, _ in found)}"
    raise InputError(
        f"The total {show(key)} {problem}.", remedy=f"Give each under its column's name, {_FORM}."
    )


def _sorted(
    table: pd.DataFrame, totals: dict[Any, Any]
) -> tuple[dict[Any, dict[Any, float]], dict[str, float], set[str], dict[str, float]]:
    """The margins, the amounts, the margins that may lack a category, and any stated size."""
    margins: dict[Any, dict[Any, float]] = {}
    amounts, sizes = {}, {}
    partial: set[str] = set()
    for key, value in totals.items():
        what = f"The total of {show(key)}"
        if isinstance(value, dict):
            by = key[0] if isinstance(key, tuple) and len(key) == 1 else key
            margins[by] = {
                (k[0] if isinstance(k, tuple) and len(k) == 1 else k): finite_number(
                    f"{what} for {show(k)}", count
                )
                for k, count in value.items()
            }
        elif key in table.columns or key in table.index.names:
            amounts[key] = finite_number(what, value)
        elif key in _INTERCEPTS:
            sizes[show(key)] = positive_number(what, value)
        else:
            name, level = _category_named(table, key)
            if name in totals or level in margins.get(name, ()):
                raise InputError(f"{what} is given twice: {show(name)} has it too. Keep one.")
            margins.setdefault(name, {})[level] = finite_number(what, value)
            partial.add(name)
    if partial and not sizes:
        # A model matrix without an intercept has every category of one of its columns.
        partial -= {name for name in partial if len(margins[name]) == table[name].nunique()}
    return margins, amounts, partial, sizes


def _agreed(sizes: dict[str, float]) -> float | None:
    if not sizes:
        return None
    most = max(sizes.values())
    if most - min(sizes.values()) > AGREEING * most:
        stated = "; ".join(f"{size:,.12g} by {name}" for name, size in sizes.items())
        raise InputError(
            f"The totals contradict each other. The population's size is {stated}.",
            remedy="Take them from one source and date, or scale them to one size.",
        )
    return most


def _margin(
    table: pd.DataFrame, weights: Floats, by: Any, counts: dict[Any, float], whole: float | None
) -> tuple[Sparse, Floats, list[str]]:
    """A margin's variables, totals and names. One category may take the rest of the `whole`."""
    groups, keys = Grouping.of(table, by, "totals"), list(counts)
    values, places = np.array(list(counts.values())), places_in(groups.labels, keys)
    if (places < 0).all():  # The keys of a job file are text, whatever the column holds.
        places = places_in(map(label_text, groups.labels), map(label_text, keys))
    is_sampled = groups.sums(weights) > 0
    unsampled = (values != 0) & ~np.append(is_sampled, False)[places]
    totals = np.full(len(groups), np.nan)
    totals[places[places >= 0]] = values[places >= 0]
    lacking = np.isnan(totals) & is_sampled
    problems = []
    if unsampled.any():
        absent = listing(key for key, is_absent in zip(keys, unsampled, strict=True) if is_absent)
        problems.append(f"The sample has no unit with any weight in {groups.name} {absent}.")
    if whole is not None and lacking.sum() == 1:
        totals[lacking] = whole - values.sum()
    elif lacking.any():
        problems.append(f"There is no total for {groups.describe(lacking)}, which the sample has.")
    if problems:
        strangers = [key for key, place in zip(keys, places, strict=True) if place < 0]
        sides = list(groups.labels[lacking]), "the totals", "the sample"
        hint = near_miss(strangers, *sides, otherwise="", is_listed=True)
        raise InputError(
            " ".join(problems) + hint,
            remedy="Both need the same categories: correct their names, or join small ones. A "
            "model matrix's first category needs the population's size, in "
            f"{option('calibrate.size')}.",
        )
    if (empty := is_sampled & (totals <= 0)).any():
        raise InputError(
            f"The totals leave nobody in {groups.describe(empty)}, which the sample has.",
            remedy="Correct the counts, or join that category to another.",
        )
    if whole is not None:
        _agreed({"the other totals": whole, f"the counts of {show(by)}": totals[is_sampled].sum()})
    names = [f"{groups.name} {show(label)}" for label in groups.labels[is_sampled]]
    return groups.matrix().T[:, is_sampled], totals[is_sampled], names
