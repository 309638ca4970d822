"""One formula read in two tables: a sample, and the population that it came from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Integers, warn
from ._covariates import read_covariates
from ._formula import DesignMatrix, design_matrix
from ._grouping import Grouping
from ._ids import listing, match
from ._table import column, is_blank


@contextmanager
def reading(table: str) -> Iterator[None]:
    """Says which table a message is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the {table}: {error}") from None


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
    """`stated` is the population's mean for each sampled row's area or cell."""
    ours, theirs = np.average(seen, weights=weight), np.average(stated, weights=weight)
    spread = np.sqrt(np.average((seen - ours) ** 2, weights=weight))
    if abs(ours - theirs) > spread * (0.5 + 4 * np.linalg.norm(weight) / weight.sum()) > 0:
        warn(
            f"Column {name!r} averages {ours:.3g} in the sample, and {theirs:.3g} in the same "
            "parts of the population. Check that both tables code and scale it alike, and give "
            "means, not totals."
        )


def population_design(
    terms: Any, sample: DesignMatrix, table: pd.DataFrame, whole: pd.DataFrame | None = None
) -> DesignMatrix:
    """The sample's columns for the population, which must have the same categories.

    `table` may be part of a `whole` population, whose other rows need no prediction.
    """
    whole = table if whole is None else whole
    with reading("population"):
        as_categories = read_covariates(terms, table)[1]
    for name in as_categories:
        if name not in sample.categories:
            raise InputError(
                f"Column {name!r} holds numbers in the sample, and categories in the population. "
                "Give it one type in both."
            )
    for name, values in sample.categories.items():
        seen = Grouping.of(values.drop_duplicates().to_frame(name), name)
        known = column(whole, name, "The formula").drop_duplicates()
        codes_in_population(seen, Grouping.of(known[~is_blank(known)].to_frame(name), name))
        sampled = set(seen.labels)
        unseen = [label for label in Grouping.of(table, name).labels if label not in sampled]
        if unseen:
            raise InputError(
                f"Column {name!r} has the category {listing(unseen)} in the population, but not in "
                f"the sample. Merge it with another, or model it with effects=[IID({name!r})]."
            )
    with reading("population"):
        return design_matrix(terms, table, sample.recipe)
