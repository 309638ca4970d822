"""A model's options, dealt out to each of its outcomes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ...common import InputError, true_or_false, warning_prefix
from ...data import listing
from ...survey import SmoothedVariance, ValueDependentVariance, labelled_matrix

Columns = str | Sequence[str] | Mapping[str, str] | None
_VarianceModel = SmoothedVariance | ValueDependentVariance
VarianceModels = _VarianceModel | Mapping[str, _VarianceModel | None] | None

_NEVER_SHARED = ("se", "variance", "moe", "total")


@contextmanager
def about(outcome: str, outcomes: Sequence[str]) -> Iterator[None]:
    """Says which of several outcomes a message is about."""
    prefix = f"For the outcome {outcome!r}: " if len(outcomes) > 1 else ""
    token = warning_prefix.set(prefix)
    try:
        yield
    except InputError as error:
        if not prefix:
            raise
        raise InputError(f"{prefix}{error}") from None
    finally:
        warning_prefix.reset(token)


def _dealt(argument: str, given: Any, outcomes: Sequence[str]) -> list[Any]:
    if isinstance(given, pd.Series):
        given = given.to_dict()
    if isinstance(given, Mapping | pd.DataFrame):
        if set(given) != set(outcomes):
            raise InputError(
                f"{argument} must have the outcomes {listing(outcomes)} as its keys, and has "
                f"{listing(given)}."
            )
        return [given[outcome] for outcome in outcomes]
    if isinstance(given, list | tuple) and len(given) == len(outcomes):
        return list(given)
    if isinstance(given, list | tuple) or (given is not None and argument in _NEVER_SHARED):
        raise InputError(
            f"The formula has the outcomes {listing(outcomes)}, so {argument} needs one entry for "
            "each: a list in that order, or a mapping by outcome. To model their sum, make it a "
            "column."
        )
    return [given] * len(outcomes)


def _own_covariances(covariance: Any, outcomes: Sequence[str]) -> list[Any]:
    if covariance is None:
        return [None] * len(outcomes)
    labels: Any
    matrix, labels = labelled_matrix(covariance)
    last = labels.get_level_values(-1)
    if labels.nlevels == 1 or set(last) != set(outcomes):
        raise InputError(
            "With several outcomes, each label of covariance must be a tuple that ends with the "
            f"outcome: one of {listing(outcomes)}. Its labels start {listing(labels[:3])}."
        )
    chosen = [np.flatnonzero(last == outcome) for outcome in outcomes]
    return [(matrix[rows][:, rows], labels[rows].droplevel(-1)) for rows in chosen]


def for_each_outcome(outcomes: Sequence[str], **options: Any) -> list[dict[str, Any]]:
    """An option is the same for all, or a list or mapping with an entry for each."""
    if len(outcomes) == 1:
        return [options]
    dealt = {
        name: _own_covariances(given, outcomes)
        if name == "covariance"
        else _dealt(name, given, outcomes)
        for name, given in options.items()
    }
    return [{name: each[k] for name, each in dealt.items()} for k in range(len(outcomes))]


def checked_add_up(add_up: Any, outcomes: Sequence[str], sizes: Sequence[Any]) -> bool:
    true_or_false("add_up", add_up)
    if add_up and (len(outcomes) == 1 or len(set(map(str, sizes))) > 1):
        raise InputError(
            "add_up needs several outcomes, as in 'a + b + c ~ x', that divide one population "
            "between them. List every category, and give them one size."
        )
    return bool(add_up)
