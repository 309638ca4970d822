"""The sample of a cell model: its outcomes and weights, and whether covariates separate them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, bare, effect_option, in_python, option, warn
from ...data import (
    DesignMatrix,
    Grouping,
    identification_problem,
    listing,
    refuse_rows,
    rows_by_id,
    weights_in,
)
from ...results import DirectEstimates
from ...spec import FAMILIES, Family, UnitObservations
from .._microdata import read_outcomes

WEIGHT_TERMS = ("linear", "log", "inverse")
_MOST_STEPS = 25
_SETTLED = 0.01
_LONGEST_STEP = 5
_THE_WEIGHT = in_python(option("weight"), "the weight")
_NO_WEIGHT_TERM = in_python(option("weight_term", None), option("weight_term", "none"))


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
        values, amount, counted = read_outcomes(table, outcome, family, trials, exposure)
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
        key = bare("weight", "model")
        weights = np.ones(len(rows)) if weight is None else weights_in(kept, weight, key)
        if not weights.any():
            raise InputError(
                f"Column {weight!r} is zero throughout. Correct it, or leave {_THE_WEIGHT} out."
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


@dataclass(frozen=True)
class WeightTerm:
    name: str
    values: Floats

    @classmethod
    def of(cls, respondents: Respondents, column: str, kind: str) -> WeightTerm:
        weight = respondents.weight
        if kind == "linear":
            return cls(column, weight)
        refuse_rows(
            respondents.table,
            weight == 0,
            f"{option('weight_term', kind)} needs positive weights, but column {column!r} is zero",
            f"Use {option('weight_term', 'linear')}, or leave those respondents out.",
        )
        return (
            cls(f"log({column})", np.log(weight))
            if kind == "log"
            else cls(f"1/{column}", 1 / weight)
        )

    def added_to(self, design: DesignMatrix) -> DesignMatrix:
        values, names = np.column_stack([design.values, self.values]), [*design.names, self.name]
        if identification_problem(values, names, "respondents") is not None:
            raise InputError(
                f"The term {self.name!r} is constant, or follows from the formula's other terms, "
                f"so it can add nothing. Use {_NO_WEIGHT_TERM}, or leave {_THE_WEIGHT} out."
            )
        return replace(design, values=values, names=names, terms=[*design.terms, self.name])


def _endless_step(
    columns: Floats, y: Floats, amount: Floats, start: Floats, binary: bool
) -> Floats | None:
    """Newton's method for the coefficients alone, with no prior.

    Where the likelihood has no maximum, its steps go on moving the separated rows by about one.
    """
    predictor = columns @ start
    for _ in range(_MOST_STEPS):
        odds = np.exp(np.clip(predictor, -60, 60))
        mean, variance = (odds / (1 + odds), odds / (1 + odds) ** 2) if binary else (odds, odds)
        information = columns.T @ ((amount * variance)[:, None] * columns)
        step = np.linalg.lstsq(information, (amount * (y - mean)) @ columns, rcond=1e-15)[0]
        change = columns @ step
        largest = np.abs(change).max()
        if largest < _SETTLED:
            return None
        # A step that moves no row away from its outcome proves the separation.
        moved = np.abs(change) > 1e-6 * largest
        if np.all(y[moved] == np.where(change[moved] < 0, 0, 1 if binary else -1)):
            return np.asarray(step)
        predictor += change * min(1, _LONGEST_STEP / largest)
    return None


def check_separation(respondents: UnitObservations) -> None:
    """Looks for coefficients that could fit respondents perfectly by growing without limit."""
    predictor = respondents.predictor
    if not respondents.family.is_discrete:
        return
    rows, alike = predictor.rows.merged()
    amount = alike.sums(respondents.amount)
    outcome = alike.sums(respondents.amount * respondents.outcome) / amount
    start, binary = predictor.coefficient_prior[0], predictor.link.name == "logit"
    step = _endless_step(rows.columns, outcome, amount, start, binary)
    if step is None:
        return
    change = np.abs(rows.columns @ step)
    count = int(alike.sums(None)[change > 1e-3 * change.max()].sum())
    problem = (
        f"There is perfect separation: the term {listing(predictor.moved_by(step))} can predict "
        f"the outcome of {count:,} respondent{'s' * (count > 1)} exactly, as when a category has "
        "no event."
    )
    if predictor.is_flat_along(step):
        raise InputError(
            f"{problem} Under Flat() priors there is then no posterior: use the defaults."
        )
    warn(
        f"{problem} The prior keeps the fit finite, and so shapes those estimates. Merge "
        f"categories, or model them with {effect_option()}."
    )
