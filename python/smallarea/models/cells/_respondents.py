"""The sample of a cell model: outcomes that fit their family, and weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, warn
from ...data import Grouping, binary_in, listing, numbers_in, refuse_rows, rows_by_id, weights_in
from ...results import DirectEstimates
from ...spec import FAMILIES, Family

_LARGEST = 1e100


def _amounts(table: pd.DataFrame, family: str, trials: str | None, exposure: str | None) -> Floats:
    for option, column in {"trials": trials, "exposure": exposure}.items():
        takers = sorted({each.name for each in FAMILIES.values() if each.amount == option}, key=len)
        if column is not None and family not in takers:
            raise InputError(f"{option}= is for family={' or '.join(map(repr, takers))}.")
    if trials is None:
        return np.ones(len(table)) if exposure is None else weights_in(table, exposure, "exposure")
    counts = weights_in(table, trials, "trials")
    refuse_rows(
        table,
        counts % 1 > 0,
        f"Column {trials!r} is not a whole number",
        "Give the unweighted counts.",
    )
    return counts


def _outcomes(table: pd.DataFrame, name: str, family: str, amount: Floats) -> Floats:
    values = numbers_in(table, name, "The formula")

    def refuse(wrong: Any, needed: str, remedy: str) -> None:
        if wrong.any():
            found = listing(np.unique(values[wrong]), "{:g}".format)
            refuse_rows(
                table,
                wrong,
                f"Column {name!r} must be {needed} for family={family!r}, but is {found}",
                remedy,
            )

    refuse(np.abs(values) > _LARGEST, "small enough to compute with", "Correct those values.")
    for rule in FAMILIES[family].rules(values, amount):
        refuse(*rule)
    return values


@dataclass(frozen=True)
class Respondents:
    """Those who have an outcome. It is held as a mean over its `amount` of trials or exposure."""

    table: pd.DataFrame
    ids: pd.Index  # of the user's table
    rows: Integers  # of that table
    outcome: Floats
    amount: Floats
    weight: Floats
    family: Family
    counted: str | None  # for a binary outcome, the value that is one

    @classmethod
    def read(
        cls,
        data: Any,
        outcome: str,
        family: str,
        *,
        weight: str | None,
        trials: str | None,
        exposure: str | None,
    ) -> Respondents:
        table = rows_by_id(data, None, "sample")
        amount, counted = _amounts(table, family, trials, exposure), None
        if family == "bernoulli":
            values, counted = binary_in(table, outcome)
        else:
            values = _outcomes(table, outcome, family, amount)
        rows = np.flatnonzero(~np.isnan(values) & (amount > 0))
        if len(rows) == 0:
            raise InputError(f"Column {outcome!r} is missing throughout: there is nothing to fit.")
        if len(rows) < len(table):
            empty = f" or have {trials or exposure!r} of zero" if not amount.all() else ""
            warn(
                f"Of {len(table):,} respondents, {len(table) - len(rows):,} lack "
                f"{outcome!r}{empty}. They are left out, and the estimates take them to be like "
                "the rest of their cell."
            )
        if not FAMILIES[family].is_discrete and np.ptp(values[rows]) == 0:
            raise InputError(
                f"Column {outcome!r} is {values[rows][0]:g} for everyone: there is nothing to fit."
            )
        kept = table if len(rows) == len(table) else table.iloc[rows]
        weights = np.ones(len(rows)) if weight is None else weights_in(kept, weight, "weight")
        if not weights.any():
            raise InputError(
                f"Column {weight!r} is zero throughout. Correct it, or leave weight= out."
            )
        amount = amount[rows]
        return cls(
            kept,
            table.index,
            rows,
            values[rows] / amount,
            amount,
            weights,
            FAMILIES[family],
            counted,
        )

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, order: Integers) -> Respondents:
        return replace(
            self,
            table=self.table.iloc[order],
            rows=self.rows[order],
            outcome=self.outcome[order],
            amount=self.amount[order],
            weight=self.weight[order],
        )

    @property
    def mass(self) -> Floats:
        """What each row weighs in a mean."""
        return self.weight * self.amount

    def direct(self, areas: Grouping) -> DirectEstimates:
        """Weighted means, with the errors of independent respondents; each trial is one."""
        from scipy import sparse

        y, total = self.outcome, areas.sums(self.mass)
        total[total == 0] = np.nan
        means = areas.sums(self.mass * y) / total
        squares, count = (self.amount * (y - means[areas.codes])) ** 2, len(self)
        if self.family.amount == "trials":
            squares, count = squares / self.amount + self.amount * y * (1 - y), self.amount.sum()
        variance = areas.sums(self.weight**2 * squares) / total**2 * count / max(count - 1, 1)
        return DirectEstimates(
            means, sparse.diags_array(np.nan_to_num(variance), format="csr"), None
        )
