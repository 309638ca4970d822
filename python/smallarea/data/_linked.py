"""One formula read in two tables: a sample, and the population that it came from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from .._errors import InputError
from .._types import Integers
from ._formula import DesignMatrix, categories_read, design_matrix
from ._grouping import Grouping
from ._ids import listing, match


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


def population_design(terms: Any, sample: DesignMatrix, table: pd.DataFrame) -> DesignMatrix:
    """The sample's columns for the population, which must have the same categories."""
    with reading("population"):
        as_categories = categories_read(terms, table)
    for name in as_categories:
        if name not in sample.categories:
            raise InputError(
                f"Column {name!r} holds numbers in the sample, and categories in the population. "
                "Give it one type in both."
            )
    for name, values in sample.categories.items():
        seen, wanted = Grouping.of(values.to_frame(name), name), Grouping.of(table, name)
        sampled = set(
            codes_in_population(Grouping.of(pd.DataFrame(index=seen.labels), name), wanted)
        )
        unseen = [label for code, label in enumerate(wanted.labels) if code not in sampled]
        if unseen:
            raise InputError(
                f"Column {name!r} has the category {listing(unseen)} in the population, but not in "
                f"the sample. Merge it with another, or model it with effects=[IID({name!r})]."
            )
    with reading("population"):
        return design_matrix(terms, table, sample.recipe)
