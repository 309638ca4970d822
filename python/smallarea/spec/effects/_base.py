"""What all random effects have in common, and the independent one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...common import InputError, as_list
from ...data import Grouping, numbers_in, refuse_rows
from ._bound import BoundEffect, Role, Structure


def column_names(given: Any, argument: str) -> list[str]:
    names = as_list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{argument} takes the name of a column, or a list of them, not {given!r}."
        )
    return [str(name) for name in names]


class Effect(ABC):
    """An entry of a model's `effects`."""

    @property
    @abstractmethod
    def _columns(self) -> list[str]:
        """Those whose crossing gives its levels."""

    @property
    def _kind(self) -> str:
        return type(self).__name__

    @property
    def _slope(self) -> str | None:
        return None

    @property
    def _name(self) -> str:
        return ("" if self._slope is None else f"{self._slope}|") + ":".join(self._columns)

    @property
    def _includes_independence(self) -> bool:
        """Whether independent levels are a special case, so that it can replace them."""
        return False

    def _has_levels_of(self, other: Effect) -> bool:
        return (self._slope, set(self._columns)) == (other._slope, set(other._columns))

    def _structure(self, labels: pd.Index, role: Role) -> Structure | None:
        return None

    def _matched(self, table: pd.DataFrame) -> BoundEffect:
        """Without its structure, which must wait until all the levels are known."""
        levels = Grouping.of(table, self._columns, self._kind)
        if self._slope is None:
            return BoundEffect(self._name, levels)
        values = numbers_in(table, self._slope, f"{self._kind}'s slope")
        refuse_rows(table, np.isnan(values), f"Column {self._slope!r} is missing", "Fill it in.")
        return BoundEffect(self._name, levels, values, float(np.sqrt(np.mean(values**2))) or 1.0)

    def _bind(self, table: pd.DataFrame, role: Role = "apart") -> BoundEffect:
        matched = self._matched(table)
        return replace(matched, structure=self._structure(matched.levels.labels, role))


@dataclass(frozen=True)
class IID(Effect):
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
        return column_names(self.column, "IID")

    @property
    def _slope(self) -> str | None:
        return self.slope
