"""The units of a design that a model is fitted to, and the areas that share one function."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, Mask, option, true_or_false, whole_number
from ...data import Grouping, reading
from ...results import DirectEstimates
from ...spec import Family, PredictorScale
from ...survey import Design
from .._microdata import read_outcomes, require_trials_together
from ..categories._answers import Answers


@dataclass(frozen=True)
class Units:
    """Each outcome is held as a mean over its `amount` of trials or exposure."""

    design: Design
    rows: Integers  # the units' positions in the design's table
    outcome: Floats
    amount: Floats
    family: Family
    counted: str | None  # for a binary outcome, the value that is one
    amount_column: str | None
    missing: int  # the design's units that lack the outcome or the area
    answers: Answers | None = None  # if the outcome is the position of one of some categories
    rescaled: Floats | None = None  # the weights that replace the design's, if any do

    @classmethod
    def read(
        cls,
        design: Design,
        outcome: str,
        area: str,
        family: str,
        *,
        weighted: bool,
        categories: Any = None,
        **amounts: str | None,
    ) -> Units:
        """Sorts the units by area. A `weighted` fit has no use for units of no weight."""
        design._require_no_negative_weight("A unit model")
        values, amount, distribution, counted, answers = read_outcomes(
            design._table, outcome, family, categories=categories, **amounts
        )
        rows, areas = design._domains([outcome], np.isnan(values), area, "area")
        rows, missing = rows[np.argsort(areas.codes, kind="stable")], len(values) - len(rows)
        column = amounts["trials"] or amounts["exposure"]
        if column is not None and not amount[rows].any():
            raise InputError(
                f"Column {column!r} is zero in every unit that has {outcome!r}: there is nothing "
                "to fit. Name the column of each unit's trials or exposure."
            )
        rows = rows[amount[rows] > 0]  # the others add nothing to a mean or to a likelihood
        if not design._weights[rows].any():
            raise InputError(
                f"Every unit that has {outcome!r} has a weight of zero: there is nothing to fit."
            )
        rows = rows[design._weights[rows] > 0] if weighted else rows
        if not distribution.is_discrete and np.ptp(values[rows]) == 0:
            raise InputError(
                f"Column {outcome!r} is {values[rows][0]:g} in every unit: there is nothing to fit."
            )
        remedy = f"Or use {option('family', 'bernoulli')}: the design's PSUs then widen the errors."
        require_trials_together(distribution, amount[rows], remedy)
        means = values[rows] / amount[rows]
        if answers is not None:
            answers.require_variety(means, np.ones(len(rows)))
        return cls(
            design, rows, means, amount[rows], distribution, counted, column, missing, answers
        )

    def indicators(self) -> dict[str, Units]:
        """The binary outcome of each category, by its name. Any other outcome has no name."""
        if self.answers is None:
            return {"": self}
        found = self.answers.indicators(self.outcome)
        return {name: replace(self, outcome=y, answers=None) for name, y in found.items()}

    @property
    def table(self) -> pd.DataFrame:
        return self.design._table.iloc[self.rows]

    @property
    def weight(self) -> Floats:
        return self.design._weights[self.rows] if self.rescaled is None else self.rescaled

    @property
    def mass(self) -> Floats:
        """What each unit weighs in a mean."""
        return self.weight * self.amount

    @property
    def is_at_limit(self) -> bool:
        """Whether the whole sample has no event, or no failure."""
        link = self.family.link
        return bool(self.outcome.max() == link.lower or self.outcome.min() == link.upper)

    @property
    def are_rates(self) -> bool:
        """Whether any outcome is over other trials or exposure than one."""
        return bool(np.any(self.amount != 1))

    def taken_whole(self, areas: Grouping, is_counted: Mask | None) -> Mask:
        """Marks the areas of which the design says that every unit is here.

        Their strata were sampled in full and gave every answer. Those strata hold no other area,
        or else an area could have more units in a stratum where none of them was drawn.
        `is_counted` marks the areas whose samples are as large as their sizes, if those are known.
        """
        design, options = self.design, self.design._options
        stage: Any = design._sampling
        if options["fpc"] is None:
            return np.zeros(len(areas), dtype=bool)
        psu, strata = stage.psu, Grouping.numbered(stage.stratum[stage.psu])
        is_certain = (stage.fraction[psu] == 1) & (design._weights == 1)
        if is_counted is None:  # nothing then says that a PSU was not subsampled
            is_certain &= np.bincount(psu)[psu] == 1
        is_certain &= np.bincount(self.rows, minlength=len(psu)) > 0
        if not is_certain.all():
            is_own = ~strata.take(self.rows).straddles(areas)
            is_certain = (is_own & (strata.sums(~is_certain) == 0))[strata.codes]
        whole: Mask = (areas.sums(~is_certain[self.rows]) == 0) & (areas.sums(None) > 0)
        return whole if is_counted is None else whole & is_counted

    def sized_table(self) -> tuple[pd.DataFrame, str | None]:
        """The units' table, and the name of a column that holds their `mass`."""
        weight, amount = self.design._weight_column, self.amount_column
        is_derived = weight is None and bool(np.any(self.design._weights != 1))
        if is_derived or self.design._calibration is not None:
            weight = "final weight"  # no column of the table has it
        elif weight is None or amount is None:
            return self.table, weight or amount
        name = weight if amount is None else f"{weight} * {amount}"
        return self.table.assign(**{name: self.mass}), name

    def scaled_weight(self, areas: Grouping) -> Floats:
        """Folsom's weights, which in each area add up to Kish's effective sample size.

        Without a dispersion, each trial or unit of exposure is an independent observation, and the
        size counts those.
        """
        weight = self.weight / self.weight.mean()
        mass = weight if self.family.has_dispersion else weight * self.amount
        scaled: Floats = (
            weight * areas.sums(mass)[areas.codes] / areas.sums(weight * mass)[areas.codes]
        )
        return scaled

    def predictor_scale(self, has_constant: bool) -> PredictorScale:
        pooled = float(np.average(self.outcome, weights=self.mass))
        return self.family.predictor_scale(self.outcome, pooled, self.amount.sum(), has_constant)

    def direct(self, groups: Grouping) -> DirectEstimates:
        if self.answers is not None:
            return self.answers.direct(self.outcome, self.weight, groups, self.design, self.rows)
        found = self.design._weighted(self.outcome * self.amount, self.amount, self.rows, groups)
        return DirectEstimates(found.estimates, found.covariance, None)


def read_collapse(
    collapse: Any, sample: pd.DataFrame, areas: Grouping, described: pd.DataFrame
) -> Integers | int | None:
    """Each area's group, or the least size of groups that are still to be chosen.

    `described` has a row per area of the population, in the order of `areas`.
    """
    if collapse is None:
        return None
    if not isinstance(collapse, str):
        return whole_number("collapse, unless it names a column,", collapse, 2)
    if collapse not in sample and collapse in described:
        with reading("population"):
            return Grouping.of(described, collapse, "collapse").codes
    with reading("sample"):
        codes = Grouping.of(sample, collapse, "collapse").codes
    groups = areas.parents(codes)
    if groups is None:
        varies = areas.split_by(codes)[1].sums(None) > 1
        raise InputError(
            f"Column {collapse!r} varies within {areas.describe(varies)}. To collapse by it, give "
            "each area one value."
        )
    return groups


def partners(effects: Floats, counts: Floats, least: int) -> Integers:
    """Joins each area of too few units to those next to it in the order of their `effects`."""
    groups, group, held = np.zeros(len(effects), dtype=np.intp), 0, 0
    for area in np.argsort(effects, kind="stable"):
        if counts[area]:
            group, held = (group + 1, 0) if held >= least else (group, held)
            groups[area], held = group, held + counts[area]
    return np.minimum(groups, max(group - 1, 0)) if held < least else groups


def only_joined(groups: Integers, counts: Floats) -> Integers:
    """Numbers the groups of two or more sampled areas from 0; the other areas get -1."""
    is_joined = (counts > 0) & (np.bincount(groups, counts > 0)[groups] > 1)
    numbers = np.full(len(groups), -1)
    numbers[is_joined] = pd.factorize(groups[is_joined])[0]
    return numbers


def check_options(
    design: Any, family: Family, method: str, collapse: Any, unit_effect: Any
) -> None:
    if not isinstance(design, Design):
        raise InputError(
            "design must be a Design: wrap the sample, as in Design(sample, weight='w')."
        )
    if collapse is not None and method != "efgl":
        raise InputError(
            f"{option('collapse')} joins the estimating functions of "
            f"{option('model.method', 'efgl')}.",
            remedy="Leave it out.",
        )
    true_or_false("unit_effect", unit_effect)
    if unit_effect and (family.has_dispersion or method != "unweighted"):
        raise InputError(
            f"{option('unit_effect')} is for {option('family', 'bernoulli')} with "
            f"{option('model.method', 'unweighted')}, or for another family that has no dispersion "
            "of its own."
        )
