"""Random effects beyond a model's own."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from .._errors import InputError
from .._types import Sparse
from ..data._grouping import Grouping


@dataclass(frozen=True)
class IID:
    """An independent normal effect for each value of a column, with a common sd.

    A value seen only in unsampled areas is valid: its effect is drawn from the prior.
    """

    column: str

    def _bind(self, table: pd.DataFrame) -> BoundEffect:
        if not isinstance(self.column, str):
            raise InputError(f"IID takes the name of a column, not {self.column!r}.")
        return BoundEffect(self.column, Grouping.of(table, self.column, "IID"))


@dataclass(frozen=True)
class BoundEffect:
    """An effect matched to the rows of a table."""

    name: str
    levels: Grouping

    def design(self) -> Sparse:
        return self.levels.matrix(np.ones(len(self.levels.codes))).T

    def for_sampler(self, prior: _core.ScalePrior) -> _core.Effect:
        return _core.IidEffect(len(self.levels), prior)


def bind_effects(effects: Any, table: pd.DataFrame, own: str) -> list[BoundEffect]:
    """`own` is the column on which the model already has an effect."""
    is_many = isinstance(effects, Iterable) and not isinstance(effects, str)
    bound: list[BoundEffect] = []
    for effect in effects if is_many else [effects]:
        if not isinstance(effect, IID):
            raise InputError(f"effects takes a list such as [IID('state')], not {effect!r}.")
        if effect.column in (own, *(other.name for other in bound)):
            raise InputError(
                f"The model already has an independent effect on {effect.column!r}, and the data "
                "could not tell a second from it. Remove it from effects."
            )
        bound.append(effect._bind(table))
    return bound
