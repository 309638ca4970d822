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
    refuse_rows,
    rows_by_id,
    weights_in,
)
from ...results import DirectEstimates
from ...spec import Family, UnitObservations
from ...survey import NONRESPONSE, Design
from .._checks import separation
from .._microdata import read_outcomes
from .._weighting import Responses
from ..categories._answers import Answers

WEIGHT_TERMS = ("linear", "log", "inverse")


_THE_WEIGHT = in_python(option("weight"), "the weight")
_NO_WEIGHT_TERM = in_python(option("weight_term", None), option("weight_term", "none"))


@dataclass(frozen=True)
class Respondents:
    """The respondents with an outcome, held as a mean over its `amount` of trials or exposure."""

    table: pd.DataFrame
    ids: pd.Index  # the whole index of the user's table
    rows: Integers  # each respondent's row in that table
    outcome: Floats
    amount: Floats
    weight: Floats
    family: Family
    counted: str | None  # for a binary outcome, the value that is one
    design: Design | None  # if the sample came as one
    missing: int  # further respondents, who lack the outcome
    answers: Answers | None  # if it has categories, and is then the position of one of them
    # If each row sums a cluster: its respondents, and for each the one of `rows` that holds it.
    members: tuple[Respondents, Integers] | None = None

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
        categories: Any = None,
    ) -> Respondents:
        design = data if isinstance(data, Design) else None
        table = rows_by_id(data, None, "sample") if design is None else design._table
        values, amount, distribution, counted, answers = read_outcomes(
            table, outcome, family, trials, exposure, categories
        )
        rows = np.flatnonzero(~np.isnan(values) & (amount > 0))
        if len(rows) == 0:
            raise InputError(f"Column {outcome!r} is missing throughout: there is nothing to fit.")
        if len(rows) < len(table):
            empty = f" or have {trials or exposure!r} of zero" if not amount.all() else ""
            warn(
                f"Of {len(table):,} respondents, {len(table) - len(rows):,} lack "
                f"{outcome!r}{empty}. They are left out, and the estimates take them to be like "
                "the rest of their cell.",
                code=NONRESPONSE,
            )
        if not distribution.is_discrete and np.ptp(values[rows]) == 0:
            raise InputError(
                f"Column {outcome!r} is {values[rows][0]:g} for everyone: there is nothing to fit."
            )
        kept = table if len(rows) == len(table) else table.iloc[rows]
        key = bare("weight", "model")
        weights = np.ones(len(rows)) if weight is None else weights_in(kept, weight, key)
        if design is not None:
            design._require_no_negative_weight("A cell model")
            weights = design._weights[rows]
        if not weights.any():
            raise InputError(
                f"Column {weight!r} is zero throughout. Correct it, or leave {_THE_WEIGHT} out."
            )
        if answers is not None:
            answers.require_variety(values[rows], weights)
        missing, amount = int(np.sum(np.isnan(values) & (amount > 0))), amount[rows]
        return cls(
            kept,
            table.index,
            rows,
            values[rows] / amount,
            amount,
            weights,
            distribution,
            counted,
            design,
            missing,
            answers,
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

    def indicators(self) -> dict[str, Respondents]:
        """The binary outcome of each category, by its name. Any other outcome has no name."""
        if self.answers is None:
            return {"": self}
        found = self.answers.indicators(self.outcome)
        return {name: replace(self, outcome=y, answers=None) for name, y in found.items()}

    @property
    def mass(self) -> Floats:
        """What each row weighs in a mean."""
        return self.weight * self.amount

    @property
    def responses(self) -> Responses:
        return Responses(self.outcome, self.amount, self.weight, self.family)

    @property
    def psus(self) -> Integers | None:
        return None if self.design is None else self.design._clusters(self.rows)[0]

    def direct(self, areas: Grouping) -> DirectEstimates:
        """Weighted means. Without a design, the rows, or a binomial's trials, are independent."""
        from scipy import sparse

        if self.answers is not None:
            return self.answers.direct(self.outcome, self.weight, areas, self.design, self.rows)
        if self.design is not None and self.members is not None:
            codes = np.zeros(len(self.ids), dtype=np.intp)
            codes[self.rows] = areas.codes
            return self.members[0].direct(Grouping(areas.labels, codes[self.members[1]]))
        if self.design is not None:
            found = self.design._weighted(self.outcome * self.amount, self.amount, self.rows, areas)
            return DirectEstimates(found.estimates, found.covariance, None)
        y, total = self.outcome, areas.sums(self.mass)
        total[total == 0] = np.nan
        means = areas.sums(self.mass * y) / total
        squares, count = (self.amount * (y - means[areas.codes])) ** 2, len(self)
        if self.family.amount == "trials" and self.family.correlation is None:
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
        if kind == "log":
            return cls(f"log({column})", np.log(weight))
        return cls(f"1/{column}", 1 / weight)

    def added_to(self, design: DesignMatrix) -> DesignMatrix:
        values, names = np.column_stack([design.values, self.values]), [*design.names, self.name]
        if identification_problem(values, names, "respondents") is not None:
            raise InputError(
                f"The term {self.name!r} is constant, or follows from the formula's other terms, "
                f"so it can add nothing. Use {_NO_WEIGHT_TERM}, or leave {_THE_WEIGHT} out."
            )
        return replace(design, values=values, names=names, terms=[*design.terms, self.name])


def check_separation(respondents: UnitObservations) -> None:
    if not respondents.family.is_discrete:
        return
    rows, alike = respondents.predictor.rows.merged()
    amount = alike.sums(respondents.amount)
    outcome = alike.sums(respondents.amount * respondents.outcome) / amount
    merged = rows.columns, outcome, amount, alike.sums(None)
    if problem := separation(respondents.predictor, *merged, "respondent"):
        warn(
            f"{problem} The prior keeps the fit finite, and so shapes those estimates. Merge "
            f"categories, or model them with {effect_option()}."
        )
