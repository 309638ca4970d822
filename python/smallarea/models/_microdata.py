"""Respondents' outcomes, as unit and cell models both read and check them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Integers,
    explaining,
    in_python,
    marked,
    one_of,
    option,
    warn,
)
from ..data import (
    DesignMatrix,
    Grouping,
    binary_in,
    design_matrix,
    listing,
    numbers_in,
    refuse_rows,
    weights_in,
)
from ..spec import (
    CATEGORY_FAMILIES,
    FAMILIES,
    IID,
    UNIT,
    BoundEffect,
    Draws,
    Effect,
    Family,
    LinearPredictor,
    UnitObservations,
)
from .categories._answers import MOST_CATEGORIES, Answers

_LARGEST = 1e100
_FEWEST_COUNTS = 3  # With two, a pollster may just have missed some areas.
_OVERDISPERSED = 1.3  # the variance over the family's, if it is also significantly above one


def any_family(names: list[str]) -> str:
    return " or ".join([option("family", names[0]), *map(repr, names[1:])])


def _amounts(table: pd.DataFrame, family: str, trials: str | None, exposure: str | None) -> Floats:
    for name, column in {"trials": trials, "exposure": exposure}.items():
        takers = sorted({each.name for each in FAMILIES.values() if each.amount == name}, key=len)
        if column is not None and family not in takers:
            raise InputError(f"{option(name)} is for {any_family(takers)}.")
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
                f"Column {name!r} must be {needed} for {option('family', family)}, but is {found}",
                remedy,
            )

    refuse(np.abs(values) > _LARGEST, "small enough to compute with", "Correct those values.")
    for rule in FAMILIES[family].rules(values, amount):
        refuse(*rule)
    return values


def family_named(family: Any, categories: Any, first: str) -> Family:
    """Checks the name. A categorical outcome has the family of its categories' indicators."""
    one_of("family", family, dict.fromkeys([first, *FAMILIES, *CATEGORY_FAMILIES]))
    if categories is not None and family not in CATEGORY_FAMILIES:
        raise InputError(
            f"{option('categories')} is for {any_family([*CATEGORY_FAMILIES])}, and the family is "
            f"{family!r}.",
            remedy="Name one of those families, or leave it out.",
        )
    return FAMILIES["binomial" if family in CATEGORY_FAMILIES else family]


def _advice_on_labels(table: pd.DataFrame, name: str, *, is_binary: bool) -> str:
    """Points to the families of categories, if a column that was refused looks like some."""
    labels = table[name].dropna().astype(str).unique() if name in table else np.empty(0)
    is_text = pd.to_numeric(pd.Series(labels), errors="coerce").isna().all()
    if not (2 < len(labels) <= MOST_CATEGORIES and (is_binary or is_text)):
        return ""
    return f"For the share of each answer, use {any_family([*CATEGORY_FAMILIES])}."


class Outcomes(NamedTuple):
    values: Floats  # NaN where there is none; for categories, the answer's position
    amount: Floats  # trials or exposure
    family: Family
    counted: str | None = None  # the value that a binary outcome counts
    answers: Answers | None = None


def read_outcomes(
    table: pd.DataFrame,
    name: str,
    family: str,
    trials: str | None,
    exposure: str | None,
    categories: Any = None,
) -> Outcomes:
    amount = _amounts(table, family, trials, exposure)
    if family in CATEGORY_FAMILIES:
        answers, values = Answers.read(table, name, family, categories)
        return Outcomes(values, amount, FAMILIES["binomial"], answers=answers)
    is_binary = family == "bernoulli" or bool(trials is None and FAMILIES[family].correlation)
    try:
        if is_binary:
            of_counts = f"If it counts a cluster's cases, give its {option('trials')}."
            with explaining(after="" if family == "bernoulli" else of_counts):
                values, counted = binary_in(table, name)
            return Outcomes(values, amount, FAMILIES[family], counted)
        return Outcomes(_outcomes(table, name, family, amount), amount, FAMILIES[family])
    except InputError as error:
        if advice := _advice_on_labels(table, name, is_binary=is_binary):
            raise error.within(after=advice) from None
        raise


def require_trials_together(family: Family, trials: Floats, remedy: str) -> None:
    if family.correlation is not None and trials.max() <= 1:
        raise InputError(
            f"Every row has one trial, so {option('family', family.name)} can learn nothing of the "
            "correlation within clusters.",
            remedy=f"Give a row for each cluster, with its {option('trials')}. {remedy}",
        )


def averaged_effect(cluster: str) -> str:
    averaged = option("effects.sample_only", "average")
    return in_python(
        f"{option('effects')}[IID({cluster!r}, {averaged})]",
        f'an entry of model.effects of the type "IID" for the clusters, with {averaged}',
    )


def sample_only_advice(effect: Effect) -> str:
    """What to do about an effect whose column the population lacks, if anything can be done."""
    if not isinstance(effect, IID):
        return ""
    return (
        f"If only the sample has it, give its effect {option('effects.sample_only', 'average')} "
        f"for clusters, or {option('effects.sample_only', 'zero')} for pollsters or modes."
    )


def respondents_design(terms: Any, table: pd.DataFrame, outcome: str) -> DesignMatrix:
    design = design_matrix(terms, table)
    if outcome in design.sources:
        raise InputError(
            f"Column {outcome!r} is on both sides of the formula. Remove it from the right."
        )
    return design


def require_other_names(effects: Iterable[BoundEffect]) -> None:
    if any(effect.name == UNIT for effect in effects):
        raise InputError(f"{UNIT!r} is the name of the units' own errors. Rename that column.")


def follows_psus(effect: BoundEffect, areas: Grouping, psus: Integers | None) -> bool:
    """Whether the effect's levels divide each area as PSUs of several respondents do."""
    if psus is None or np.bincount(psus).max() == 1:
        return False
    parts = areas.split_by(effect.levels.codes)[0]
    return len(areas.split_by(psus)[0]) == len(parts) and parts.parents(psus) is not None


def _counts_from_one(effect: BoundEffect, areas: Grouping) -> bool:
    """Whether every area has the first few levels, and how many differs between the areas."""
    counts = areas.split_by(effect.levels.codes)[1].sums(None)
    is_first_few = np.all(effect.levels.codes < counts[areas.codes])
    return bool(is_first_few) and len(np.unique(counts[counts > 0])) >= _FEWEST_COUNTS


def warn_of_cluster_effects(
    effects: Iterable[BoundEffect], areas: Grouping, psus: Integers | None, family: Family
) -> None:
    """An effect that is meant for the clusters must tell them apart, and be averaged over."""
    for effect in effects:
        if effect.sample_only not in ("average", "zero") or effect.slope is not None:
            continue
        follows = follows_psus(effect, areas, psus)
        is_of_psus = follows and psus is not None and effect.levels.parents(psus) is not None
        is_shared = follows and not is_of_psus
        if effect.sample_only == "average" and (is_shared or _counts_from_one(effect, areas)):
            warn(
                f"The ids of {effect.name!r} seem to start again in each area, stratum or period. "
                f"Its effect then has only {len(effect.levels):,} levels, which unrelated clusters "
                "share, and does not allow for the clustering.",
                remedy="Give each cluster an id of its own, or cross that column with the one "
                "within which the clusters are numbered.",
            )
        elif family.correlation is not None and len(effect.levels) == len(areas.codes):
            warn(
                f"The effect on {effect.name!r} and {option('family', family.name)} both describe "
                "how clusters differ. The data can hardly tell them apart, so the fit may be very "
                "slow.",
                remedy="Leave that effect out.",
            )
        elif effect.sample_only == "zero" and is_of_psus and not family.link.is_identity:
            warn(
                f"The levels of {effect.name!r} are the design's PSUs, and with "
                f"{option('effects.sample_only', 'zero')} the estimates are those of a median "
                "cluster. Under this link that is not the population's mean.",
                remedy=f"Use {option('effects.sample_only', 'average')}.",
            )


def typical_means(predictor: LinearPredictor, draw: Floats) -> Floats:
    """The mean outcome of each of the predictor's rows in that draw, in the user's units."""
    scale = predictor.scale
    return predictor.link.values_at_nodes(scale.shift + scale.unit * predictor.rows.times(draw))


def warn_of_overdispersion(units: UnitObservations, draws: Draws) -> None:
    family, y, amount = units.family, units.outcome, units.amount
    is_binomial = family.amount == "trials"
    if family.overdispersion_remedy is None or (is_binomial and np.all(amount == 1)):
        return
    mean = typical_means(units.predictor, draws.latent.mean(axis=(0, 1)))
    expected = amount * family.link.spread(mean)
    own = y * (1 - mean) ** 2 + (1 - y) * mean**2 if is_binomial else y
    excess = np.sum((amount * (y - mean)) ** 2 - amount * own)
    ratio = 1 + excess / expected.sum()
    if ratio > _OVERDISPERSED and excess > 4 * np.sqrt(2 * expected @ expected):
        warn(
            f"The counts vary {ratio:.1f} times as much as {option('family', family.name)} allows, "
            f"so the intervals may be too narrow. {marked(family.overdispersion_remedy)}"
        )
