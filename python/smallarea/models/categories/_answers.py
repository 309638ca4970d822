"""Reads an outcome's categories, and labels what is estimated for each of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Integers, bare, explaining, option, warn
from ...data import (
    CATEGORY,
    DesignMatrix,
    Grouping,
    column,
    is_blank,
    is_number,
    label_text,
    lacks_answer,
    listing,
    near_miss,
    places_in,
    quotient,
    refuse_rows,
    show,
    sorted_order,
)
from ...results import DirectEstimates, EstimatesData, interleaved
from ...spec import BoundEffect, CategoryPredictor, Priors, category_predictor
from ...survey import Design, jointly
from .._checks import separation

MOST_CATEGORIES = 50
_LEAST_GAP = 3  # between a scale of whole numbers and a code such as 9 for "refused"
_LONGEST_SCALE = 11  # as from 0 to 10

_CATEGORIES = option("categories")


def _plain(value: Any) -> Any:
    """A label without what a column's type adds: a missing answer turns 1 into 1.0."""
    value = value.item() if isinstance(value, np.generic) else value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _listed(categories: Any) -> list[Any]:
    if isinstance(categories, str | bytes | Mapping | Set) or not isinstance(categories, Iterable):
        raise InputError(
            f"{bare('categories')} takes a list of the answers in their order, such as "
            f"['low', 'middle', 'high'], not {categories!r}."
        )
    labels = [_plain(each) for each in categories]
    if not all(map(pd.api.types.is_scalar, labels)) or is_blank(pd.Series(labels)).any():
        raise InputError(
            f"Each of {bare('categories')} must be one answer, and none can be missing: {labels}.",
            remedy="To join answers, or to count the missing ones as one, recode the column.",
        )
    index = pd.Index(labels, dtype=object)
    if (repeated := index.duplicated() | index.map(label_text).duplicated()).any():
        raise InputError(f"{bare('categories')} has {listing(index[repeated])} twice. Keep one.")
    return labels


def _found(given: pd.Series, seen: list[Any], name: str, ordered: bool) -> list[Any]:
    """The categories that the column itself has, in an order that its rows do not affect."""
    are_numbers = all(is_number(each) or isinstance(each, bool) for each in seen)
    if isinstance(given.dtype, pd.CategoricalDtype) and (given.dtype.ordered or not ordered):
        declared = given.dtype.categories
        return [_plain(each) for each in declared[~is_blank(declared)]]
    if ordered and not are_numbers:
        raise InputError(
            f"Column {name!r} holds {listing(sorted(seen, key=str))}, whose order "
            f"{option('family', 'ordinal')} needs to know.",
            remedy=f"List them from lowest to highest in {_CATEGORIES}.",
        )
    return [seen[place] for place in sorted_order(pd.Index(seen, dtype=object))]


def _warn_of_miscoding(labels: list[Any], name: str, ordered: bool) -> None:
    spelt = pd.Index([label_text(each).strip().casefold() for each in labels])
    if (alike := spelt.duplicated(keep=False)).any():
        warn(
            f"Column {name!r} has answers that differ only in case, spaces or type: "
            f"{listing(labels[k] for k in np.flatnonzero(alike))}. Each counts as a category. "
            f"Spell them alike, or if they do differ, list all the answers in {_CATEGORIES}."
        )
    if not ordered or not all(isinstance(each, int) for each in labels):
        return
    runs = np.split(np.array(labels, float), np.flatnonzero(np.diff(labels) >= _LEAST_GAP) + 1)
    scale = max(runs, key=len)
    if len(runs) > 1 and 1 < len(scale) <= _LONGEST_SCALE and len(scale) > len(labels) / 2:
        warn(
            f"Column {name!r} runs from {scale[0]:g} to {scale[-1]:g}, and also has "
            f"{listing(each for each in labels if each not in scale)}, which the model puts at "
            "an end of that scale. If that is a code for 'refused' or 'not known', make it "
            f"missing. If not, list all the answers in {_CATEGORIES}."
        )


@dataclass(frozen=True)
class Answers:
    """The categories of an outcome. A respondent's outcome is the position of one of them."""

    column: str
    labels: pd.Index  # it is categorical, so that sorting keeps their order
    ordered: bool

    @classmethod
    def read(
        cls, table: pd.DataFrame, name: str, family: str, categories: Any
    ) -> tuple[Answers, Floats]:
        """The categories, and each row's position among them, or NaN if it has no answer."""
        given, ordered = column(table, name, "The formula"), family == "ordinal"
        lacking = lacks_answer(given, [] if categories is None else _listed(categories))
        try:
            codes, distinct = given.mask(lacking).factorize()
        except TypeError:
            raise InputError(
                f"Column {name!r} holds lists, and {option('family', family)} takes one answer "
                "from each respondent.",
                remedy="Where several answers were allowed, model each as a yes or a no.",
            ) from None
        seen = [_plain(each) for each in distinct.tolist()]
        if not seen:
            raise InputError(f"Column {name!r} is missing throughout: there is nothing to fit.")
        if isinstance(given.dtype, pd.CategoricalDtype):
            given = given.cat.remove_categories(given[lacking].dropna().unique())
        labels = _found(given, seen, name, ordered) if categories is None else _listed(categories)
        if len(labels) > MOST_CATEGORIES:
            raise InputError(
                f"Column {name!r} has {len(labels):,} categories ({listing(labels)}), and the "
                f"limit is {MOST_CATEGORIES}.",
                remedy=f"Join the rare ones. For an amount, use {option('family', 'normal')}.",
            )
        places = places_in(labels, seen)
        if (places < 0).all():  # A job file may give as text what a table holds as numbers.
            places = places_in(map(label_text, labels), map(label_text, seen))
        if unlisted := [each for each, place in zip(seen, places, strict=True) if place < 0]:
            refuse_rows(
                table,
                np.append(places < 0, False)[codes],
                f"Column {name!r} is {listing(unlisted)}, which {_CATEGORIES} lacks,",
                "List every answer, and make those that are no answer missing."
                + near_miss(
                    unlisted, labels, "the sample", "the categories", matched=seen, otherwise=""
                ),
            )
        if categories is None:
            _warn_of_miscoding(labels, name, ordered)
        # pandas aligns the estimates with the user's own tables only if the two types agree.
        has_order = given.dtype.ordered if isinstance(given.dtype, pd.CategoricalDtype) else ordered
        index = pd.CategoricalIndex(labels, labels, ordered=has_order, name=CATEGORY)
        return cls(name, index, ordered), np.append(places, np.nan)[codes]

    def __len__(self) -> int:
        return len(self.labels)

    def __str__(self) -> str:
        return (" < " if self.ordered else ", ").join(map(show, self.labels))

    def counts(self, chosen: Floats, weight: Floats | None = None) -> Floats:
        return np.bincount(chosen.astype(np.intp), weight, len(self)).astype(float)

    def require_variety(self, chosen: Floats, weight: Floats) -> None:
        """Refuses a sample that gives a single answer, and warns of answers that nobody gives."""
        is_chosen = self.counts(chosen, weight) > 0
        if is_chosen.sum() == 1:
            raise InputError(
                f"Column {self.column!r} is {listing(self.labels[is_chosen])} for everyone who "
                "counts in the sample: there is nothing to fit."
            )
        if not is_chosen.all():
            warn(
                f"Nobody in the sample has the answer {listing(self.labels[~is_chosen])} in column "
                f"{self.column!r}. Its share is estimated to be small, and how small rests on the "
                f"priors. If nobody can give that answer, leave it out of {_CATEGORIES}."
            )

    def indicators(self, chosen: Floats) -> dict[str, Floats]:
        """By the name of each category, a one where it was chosen and a zero elsewhere."""
        return {show(label): 1.0 * (chosen == k) for k, label in enumerate(self.labels)}

    def comparable(self, chosen: Integers) -> Floats:
        """Numbers the answers in a way that the order of the categories does not affect."""
        ranks = np.argsort(np.argsort([label_text(each) for each in self.labels]))
        return ranks[chosen].astype(float)

    def _rows(self, count: int) -> Integers:
        return np.repeat(np.arange(count), len(self))

    def index(self, groups: pd.Index) -> pd.MultiIndex:
        """Each group with each category, in which the category varies fastest."""
        if CATEGORY in groups.names:
            raise InputError(
                f"The estimates have a level {CATEGORY!r} for the answers in {self.column!r}, so "
                "their areas or groups cannot have that name too. Rename that column."
            )
        rows = self._rows(len(groups))
        levels = [groups.get_level_values(level)[rows] for level in range(groups.nlevels)]
        return pd.MultiIndex.from_arrays([*levels, self.labels[np.arange(len(rows)) % len(self)]])

    def table(self, groups: pd.DataFrame) -> pd.DataFrame:
        """Repeats each group's row for every category."""
        rows = groups.drop(columns=CATEGORY, errors="ignore").iloc[self._rows(len(groups))]
        return rows.set_axis(self.index(groups.index))

    def estimates(
        self,
        draws: Any,
        groups: pd.DataFrame,
        *,
        shares: Mapping[str, Floats] | None = None,
        **known: Any,
    ) -> EstimatesData:
        """Labels the draws of the `groups`' shares. The population's `shares` are by group."""
        repeated = {name: interleaved([each] * len(self)) for name, each in (shares or {}).items()}
        table = self.table(groups)
        return EstimatesData._trusted(draws, table, shares=repeated, outcome=CATEGORY, **known)

    def direct(
        self,
        chosen: Floats,
        weight: Floats,
        groups: Grouping,
        design: Design | None,
        rows: Integers,
    ) -> DirectEstimates:
        """The groups' weighted shares, with their covariance between categories too.

        Without a `design`, of whose table these are some `rows`, respondents are independent.
        """
        from scipy import sparse

        count, indicators = len(chosen), [*self.indicators(chosen).values()]
        if design is not None:
            found = [design._weighted(y, np.ones(count), rows, groups) for y in indicators]
            values, joint = (
                [one.estimates for one in found],
                jointly([one.covariance for one in found]),
            )
            order = np.arange(len(self) * len(groups)).reshape(len(self), -1).T.ravel()
            covariance = joint.mapped(sparse.eye_array(len(order), format="csr")[order])
            return DirectEstimates(interleaved(values), covariance, None)
        totals = groups.sums(weight)
        values = [quotient(groups.sums(weight * y), totals) for y in indicators]
        errors = np.column_stack(indicators) - np.column_stack(values)[groups.codes]
        errors = np.nan_to_num(errors * quotient(weight, totals[groups.codes])[:, None])
        places = len(self) * groups.codes[:, None] + np.arange(len(self))
        scores = sparse.csr_array(
            (errors.ravel(), (self._rows(count), places.ravel())), (count, len(self) * len(groups))
        )
        squares = sparse.csr_array(scores.T @ scores) * (count / (count - 1))
        return DirectEstimates(interleaved(values), squares, None)

    def predictor(
        self, design: DesignMatrix, chosen: Floats, effects: Sequence[BoundEffect], priors: Priors
    ) -> CategoryPredictor:
        counts = self.counts(chosen)
        predictor = category_predictor(
            design, self.labels, counts, ordered=self.ordered, effects=effects, priors=priors
        )
        if predictor.has_flat_prior:
            # Ordered answers are separated only where everyone is at one end of the scale.
            outcomes = {"": chosen / (len(self) - 1)} if self.ordered else self.indicators(chosen)
            ones = np.ones(len(chosen))
            for name, y in outcomes.items():
                with explaining(before=name and f"For the category {name}: "):
                    separation(predictor, predictor.columns, y, ones, ones, "respondent")
        return predictor
