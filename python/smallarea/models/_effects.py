"""Random effects beyond a model's own."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from .._errors import InputError
from .._types import Floats, Integers, Sparse
from ..data._grouping import Grouping
from ..data._table import numbers_in, refuse_rows


@dataclass(frozen=True)
class IID:
    """An independent normal effect for each value of a column, with a common sd.

    A value seen only in unsampled areas is valid: its effect is drawn from the prior.

    Parameters
    ----------
    column : str or list of str
        Several columns are crossed, and the effect is then named ``"a:b"``.
    slope : str, optional
        A column of numbers that the effect multiplies. It is then named ``"slope|column"``.
    """

    column: str | Sequence[str]
    _: KW_ONLY
    slope: str | None = None

    @property
    def _columns(self) -> list[str]:
        names = list(self.column) if isinstance(self.column, list | tuple) else [self.column]
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"IID takes the name of a column, or a list of them, not {self.column!r}."
            )
        return [str(name) for name in names]

    @property
    def _name(self) -> str:
        return ("" if self.slope is None else f"{self.slope}|") + ":".join(self._columns)

    def _bind(self, table: pd.DataFrame) -> BoundEffect:
        levels = Grouping.of(table, self._columns, "IID")
        if self.slope is None:
            return BoundEffect(self._name, levels)
        values = numbers_in(table, self.slope, "IID's slope")
        refuse_rows(table, np.isnan(values), f"Column {self.slope!r} is missing", "Fill it in.")
        return BoundEffect(self._name, levels, values, float(np.sqrt(np.mean(values**2))) or 1.0)


@dataclass(frozen=True)
class BoundEffect:
    """An effect matched to the rows of a table."""

    name: str
    levels: Grouping
    slope: Floats | None = None
    spread: float = 1  # the sampler sees the slope's column divided by this

    @property
    def values(self) -> Floats:
        return np.ones(len(self.levels.codes)) if self.slope is None else self.slope / self.spread

    def design(self) -> Sparse:
        return self.levels.matrix(self.values).T

    def take(self, rows: Integers) -> BoundEffect:
        slope = None if self.slope is None else self.slope[rows]
        return replace(self, levels=self.levels.take(rows), slope=slope)

    def for_sampler(self, prior: _core.ScalePrior) -> _core.Effect:
        return _core.IidEffect(len(self.levels), prior)


def checked_effects(effects: Any, own: Sequence[IID]) -> list[IID]:
    """The model already has the effects `own`."""
    is_many = isinstance(effects, Iterable) and not isinstance(effects, str)
    checked = list(own)
    for effect in effects if is_many else [effects]:
        if not isinstance(effect, IID):
            raise InputError(f"effects takes a list such as [IID('state')], not {effect!r}.")
        if any(
            (effect.slope, set(effect._columns)) == (other.slope, set(other._columns))
            for other in checked
        ):
            raise InputError(
                f"The model already has an independent effect on {effect._name!r}, and the data "
                "could not tell a second from it. Remove it from effects."
            )
        checked.append(effect)
    return checked[len(own) :]


def bind_effects(effects: Any, table: pd.DataFrame, own: str) -> list[BoundEffect]:
    """`own` is the column on which the model already has an effect."""
    return [effect._bind(table) for effect in checked_effects(effects, [IID(own)])]
