"""Checks that a sample can estimate a formula's coefficients, and predict for its population."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, Mask, effect_option, explaining, in_python, warn
from ._draws import chunks, triangle_of
from ._formula import DesignMatrix, matrix_of_covariates, read_covariates
from ._grouping import Grouping
from ._ids import listing, match, near_miss, places_in
from ._missing import is_blank
from ._table import column, name_rows, refuse_rows

# A column counts as collinear when the earlier ones explain all but this share of its length.
_TOLERANCE = 1e-7
_NOT_AREAS = ("respondents", "sampled units")


def _series_effect(name: str) -> str:
    return in_python(f"RandomWalk({name!r})", 'one of the type "RandomWalk"')


def require_identified(matrix: DesignMatrix, table: pd.DataFrame, used: Mask, rows: str) -> None:
    """Refuse coefficients that the `used` rows cannot estimate. Messages call those `rows`."""
    problem = identification_problem(
        matrix.values if used.all() else matrix.values[used], matrix.names, rows
    )
    if problem is not None:
        refuse_unseen_categories(matrix, table, used, rows)
        raise InputError(problem)


def identification_problem(values: Floats, names: list[str], rows: str) -> str | None:
    """Why these rows cannot estimate every coefficient, or None if they can."""
    count, width = values.shape
    if count > width:
        return _collinearity(values, names, rows)
    return (
        f"There are too few {'rows' if rows in _NOT_AREAS else 'areas'}: {count} {rows} for "
        f"{width} coefficients ({listing(names)}). At least {width + 1} are needed; use fewer "
        "terms."
    )


def refuse_unseen_categories(
    matrix: DesignMatrix, table: pd.DataFrame, used: Mask, rows: str
) -> None:
    for name, values in matrix.categories.items():
        unseen = np.array(~values.isin(values[used]))
        refuse_rows(
            table,
            unseen,
            f"Column {name!r} has the category {listing(values[unseen].unique())} in none of the "
            f"{rows}, but only",
            f"Merge it with another category, or model it with {effect_option(name)}, or for "
            f"periods with {_series_effect(name)}.",
        )


def _collinearity(values: Floats, names: list[str], rows: str) -> str | None:
    largest = np.maximum(values.max(axis=0), -values.min(axis=0))
    triangle = triangle_of(
        values[chunk] / np.where(largest > 0, largest, 1) for chunk in chunks(values)
    )
    lengths = np.linalg.norm(triangle, axis=0)
    dependent = np.abs(np.diag(triangle)) <= _TOLERANCE * lengths
    if not dependent.any():
        return None
    first = int(np.argmax(dependent))
    name = names[first]
    if lengths[first] == 0:
        return (
            f"The term {name!r} is zero in all {rows}, so its coefficient cannot be estimated. "
            "Remove the term, or merge its categories."
        )
    shares = np.linalg.solve(triangle[:first, :first], triangle[:first, first]) * lengths[:first]
    partners = np.array(names[:first])[np.abs(shares) > 1e-6 * lengths[first]]
    return (
        f"The term {name!r} is collinear with {listing(partners)} in the {rows}. "
        "Remove one of them from the formula."
    )


def reading(table: str) -> AbstractContextManager[None]:
    """Begin the message of any `InputError` with the name of the table that it is about."""
    return explaining(f"In the {table}: ")


def codes_in_population(sample: Grouping, population: Grouping) -> Integers:
    """The place of each sampled row's value among the population's."""
    places = match(
        sample.labels,
        population.labels,
        ours="the sample",
        theirs=f"the population's {sample.name!r}",
        remedy="The population must cover the sample: add those to it, or recode the sample.",
        tolerated=population.labels,
    )
    return places[sample.codes]


def warn_of_other_scale(name: str, seen: Floats, stated: Floats, weight: Floats) -> None:
    """Warn if a covariate seems to be coded or scaled differently in the two tables.

    `seen` holds the sample's values, and `stated` the population's mean for each one's area or
    cell.
    """
    ours, theirs = np.average(seen, weights=weight), np.average(stated, weights=weight)
    spread = np.sqrt(np.average((seen - ours) ** 2, weights=weight))
    # The means may differ by half a standard deviation, plus four standard errors.
    allowed = spread * (0.5 + 4 * np.linalg.norm(weight) / weight.sum())
    if allowed > 0 and abs(ours - theirs) > allowed:
        warn(
            f"Column {name!r} averages {ours:.3g} in the sample, and {theirs:.3g} in the same "
            "parts of the population. Check that both tables code and scale it alike, and give "
            "means, not totals."
        )


def _refuse_new_categories(name: str, sampled: pd.Index, table: pd.DataFrame) -> None:
    found = Grouping.of(table, name)
    if (is_new := places_in(sampled, found.labels) < 0).any():
        unseen = list(found.labels[is_new])
        others = sampled[places_in(found.labels, sampled) < 0]
        hint = near_miss(unseen, list(others), "the population", "the sample", otherwise="")
        raise InputError(
            f"Column {name!r} has the category {listing(unseen)} in the population, but not in "
            "the sample.",
            remedy=f"Merge it with another, or model it with {effect_option(name)}. It is in "
            f"{name_rows(table, is_new[found.codes])}.{hint}",
        )


def population_design(
    terms: Any,
    sample: DesignMatrix,
    table: pd.DataFrame,
    whole: pd.DataFrame | None = None,
    *,
    is_chunk: bool = False,
) -> DesignMatrix:
    """The population's design matrix, with the same columns and categories as the sample's.

    `table` may be part of a `whole` population, whose other rows need no prediction. A chunk of a
    census need not have all of the sample's categories.
    """
    whole = table if whole is None else whole
    # The sample's labels may be plain numbers here, or look like them, as "1" does without "2+".
    plain = {factor.expr for term in terms for factor in term.factors} & sample.categories.keys()
    with reading("population"):
        labels = {name: column(table, name, "The formula").astype("category") for name in plain}
        table = table.assign(**{name: values.array for name, values in labels.items()})
        frame, as_categories = read_covariates(terms, table)
    for name in as_categories:
        if name not in sample.categories:
            raise InputError(
                f"Column {name!r} holds numbers in the sample, and categories in the population. "
                "Give it one type in both."
            )
    for name, values in sample.categories.items():
        seen = Grouping.of(values.drop_duplicates().to_frame(name), name)
        if not is_chunk:
            known = column(whole, name, "The formula").drop_duplicates()
            codes_in_population(seen, Grouping.of(known[~is_blank(known)].to_frame(name), name))
        _refuse_new_categories(name, seen.labels, table)
    with reading("population"):
        return matrix_of_covariates(terms, table, frame, as_categories, sample.recipe)
