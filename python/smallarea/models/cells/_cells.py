"""The population's cells, and how the respondents, covariates and effects are matched to them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...common import (
    Floats,
    InputError,
    Integers,
    Mask,
    Sparse,
    as_list,
    option,
    recording,
    warn,
)
from ...data import (
    By,
    DesignMatrix,
    Grouping,
    codes_in_population,
    column,
    listing,
    nonlinear_in,
    numbers_in,
    population_design,
    reading,
    require_rowwise,
    rows_by_id,
    unknown_name,
    warn_of_other_scale,
    warn_of_totals,
    weights_in,
)
from ...spec import IID, BoundEffect, Effect, named_apart
from .._microdata import require_other_names, sample_only_advice
from .._sizes import UncertainSizes, read_population
from .._weighting import Placed
from ._mixtures import Covariate, Mixture
from ._periods import in_each_period
from ._respondents import Respondents

HERE, ELSEWHERE, NOWHERE = range(3)  # where a cell of an area was sampled
SHARES = ("share_sampled", "share_elsewhere", "share_nowhere")
CELL = "cell"  # the name of the area-by-cell effect
_AMPLE_REPEATS = 20  # this many repeats within cells show that a covariate describes the cell
_ABOUT_ONE = 0.05  # how far from one the weights of an enumerated area may be
_NEARLY_WHOLE = 0.75  # of an area's people
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Matched:
    """The respondents and the population's cells, grouped under the same labels."""

    respondents: Grouping
    cells: Grouping

    @classmethod
    def of(
        cls, sample: pd.DataFrame, population: pd.DataFrame, name: str, argument: str
    ) -> Matched:
        with reading("sample"):
            seen = Grouping.of(sample, name, argument)
        with reading("population"):
            known = Grouping.of(population, name, argument)
        return cls(Grouping(known.labels, codes_in_population(seen, known)), known)

    @classmethod
    def crossed(cls, parts: Sequence[Matched]) -> Matched:
        """The combinations that either table has."""
        joined = [np.concatenate([part.respondents.codes, part.cells.codes]) for part in parts]
        labels = [part.cells.labels for part in parts]
        both = Grouping.crossed(list(map(Grouping, labels, joined)))
        codes = np.split(both.codes, [len(parts[0].respondents.codes)])
        return cls(Grouping(both.labels, codes[0]), Grouping(both.labels, codes[1]))

    def take(self, respondents: Integers, cells: Integers) -> Matched:
        return Matched(self.respondents.take(respondents), self.cells.take(cells))

    def averaging(self, mass: Floats) -> Sparse:
        """The (group, respondent) matrix that takes weighted means."""
        totals = self.respondents.sums(mass)[self.respondents.codes]
        return self.respondents.matrix(mass / np.where(totals > 0, totals, 1))


@dataclass(frozen=True)
class Cells:
    """Arrays by cell leave out the empty ones, and are sorted by area and type."""

    whole: pd.DataFrame  # the user's whole population table
    rows: Integers  # the row of each cell in that table
    size: str
    sizes: Floats
    places: Matched  # the areas, whatever the period
    areas: Matched  # what is estimated: the areas, in each period if there is a `time`
    types: Matched  # a type is the same cell in any area
    cells: Matched  # a cell is one type in one area
    mass: Floats  # each respondent's weight in a mean
    time: str | None = None
    uncertain: UncertainSizes | None = None  # if `sizes` are the means of an earlier fit's draws

    @classmethod
    def read(
        cls,
        data: Any,
        sample: pd.DataFrame,
        mass: Floats,
        area: str,
        names: list[str],
        size: str,
        time: str | None = None,
        among: Any = None,
    ) -> tuple[Cells, Integers]:
        """Reads the cells, and returns them with the order into which they put the respondents."""
        data, uncertain = read_population(data, size, among)
        with reading("population"):
            whole = rows_by_id(data, None, "population")
        whole = in_each_period(whole, sample, time)
        with reading("population"):
            sizes = weights_in(whole, size, "size")
        if size in (area, time, *names):
            raise InputError(
                f"{option('size')} must name the population's counts, and {size!r} defines the "
                "cells."
            )
        places = areas = Matched.of(sample, whole, area, "area")
        parts = [Matched.of(sample, whole, name, "cells") for name in names]
        if time is not None:
            parts.insert(0, Matched.of(sample, whole, time, "time"))
            areas = Matched.crossed([places, parts[0]])
        cells = Matched.crossed([places, *parts])
        listed = cells.cells.sums(None)
        if (listed > 1).any():
            raise InputError(
                "The population has duplicate cells: more than one row for "
                f"{cells.cells.describe(listed > 1)}.",
                remedy=f"Add up their {size!r}, or name in {option('cells')} the column that tells "
                "them apart.",
            )
        warn_of_totals(pd.DataFrame({size: areas.cells.sums(sizes)}, areas.cells.labels), size)
        if (empty := areas.cells.sums(sizes) == 0).any():
            raise InputError(
                f"Column {size!r} is zero throughout {areas.cells.describe(empty)}, which then has "
                "no mean. Correct the sizes, or leave it out."
            )
        if not listed.all():
            warn(
                f"The population has no row for {cells.cells.describe(listed == 0)}, where there "
                "are respondents. Those cells count as empty; if they are, add them with a "
                f"{size!r} of 0."
            )
        sampled = places.respondents.sums(None) > 0
        if sampled.sum() == 1 < len(sampled):
            warn(
                f"Only {places.cells.describe(sampled)} has respondents, so nothing shows how "
                "areas differ, and the other areas' estimates rest on the prior. Publish that "
                "area alone, or sample more."
            )
        order = np.argsort(cells.respondents.codes, kind="stable")
        rows = np.argsort(cells.cells.codes)
        rows = rows[sizes[rows] > 0]
        places, areas, types, cells = (
            each.take(order, rows) for each in (places, areas, Matched.crossed(parts), cells)
        )
        found = cls(whole, rows, size, sizes[rows], places, areas, types, cells, mass[order], time)
        if uncertain is not None:  # Its table is indexed by position, which each period repeats.
            found = replace(found, uncertain=uncertain.take(whole.index.to_numpy()[rows]))
        return found, order

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.whole.iloc[self.rows]

    @cached_property
    def kinds(self) -> Integers:
        """A respondent of no weight does not make a cell sampled."""
        here, anywhere = (
            each.respondents.sums(self.mass)[each.cells.codes] > 0
            for each in (self.cells, self.types)
        )
        return np.select([here, anywhere], [HERE, ELSEWHERE], NOWHERE)

    @property
    def placed(self) -> Placed:
        areas, types, cells = (each.respondents for each in (self.areas, self.types, self.cells))
        return Placed(areas, types, cells, self.areas.cells.sums(self.sizes))

    @cached_property
    def _are_shares(self) -> bool:
        totals = self.areas.cells.sums(self.sizes)
        return len(self.places.cells) > 1 and np.allclose(totals, 1, rtol=0, atol=0.01)

    def size_of(self, groups: Grouping) -> str | None:
        """The column that weights the groups in wider ones. Shares cannot weight whole areas."""
        is_unknown = self._are_shares and self.areas.cells.parents(groups.codes) is not None
        return None if is_unknown else self.size

    def groups(self, by: By) -> Grouping:
        """The cells' groups, which keep the periods apart."""
        if self.time is not None and not isinstance(by, Grouping):
            by = [*as_list(by), self.time] if self.time not in as_list(by) else by
        with reading("population"):
            groups = Grouping.of(self.table, by)
        if self._are_shares and groups.parents(self.areas.cells.codes) is None:
            warn(
                f"Column {self.size!r} adds up to one in every area, so the areas of a group count "
                "alike, whatever their populations. Multiply those shares by the populations."
            )
        return groups

    def of_respondents(self, values: Any) -> Any:
        """The value of each respondent's cell; NaN if that is empty."""
        by_cell = np.full(len(self.cells.cells), np.nan, dtype=values.dtype)
        by_cell[self.cells.cells.codes] = values
        return by_cell[self.cells.respondents.codes]

    def shares(self, groups: Grouping) -> dict[str, Floats]:
        totals = groups.sums(self.sizes)
        return {
            name: groups.sums(self.sizes * (self.kinds == kind)) / totals
            for kind, name in enumerate(SHARES)
        }

    def enumerated_means(self, sample: Respondents, is_asked: bool) -> Floats:
        """The cells' own means in the areas whose people are all in the sample, and else NaN."""
        cells, areas, amount = self.cells, self.areas, sample.amount
        counts, sampled = cells.respondents.sums(amount), areas.respondents.sums(amount)
        shares = sampled / areas.cells.sums(self.sizes)
        is_whole = shares > 1 - _ROUND_OFF
        is_whole &= areas.respondents.sums(np.abs(sample.weight - 1) > _ABOUT_ONE) == 0
        # Sizes that the sample exceeds anywhere are no head counts.
        is_whole &= np.all(counts <= cells.cells.sums(self.sizes) * (1 + _ROUND_OFF))
        if is_asked and not is_whole.any():
            warn(
                f"{option('enumerated', True)} finds no area that is wholly in the sample, so all "
                "are modelled. Such an area has weights of one and fills its cells' "
                f"{self.size!r}, which no cell's sample may exceed."
            )
        # Events over trials or exposure have a rate behind them, which is there to be smoothed.
        # So has a sample whose own tally, give or take nonresponse, serves as the population.
        is_tally = np.mean(shares[sampled > 0] > _NEARLY_WHOLE) > 0.5
        if not is_asked and (is_tally or np.any(amount != 1)):
            is_whole[:] = False
        outcomes = np.column_stack([each.outcome for each in sample.indicators().values()])
        totals = (cells.respondents.matrix(amount) @ outcomes)[cells.cells.codes]
        means = np.where(is_whole[areas.cells.codes, None], totals / self.sizes[:, None], np.nan)
        return means[:, 0] if sample.answers is None else means

    def described(self, groups: Grouping) -> pd.DataFrame:
        """A row per group, with its size and the columns that its cells share."""
        return groups.common_columns(self.table).assign(**{self.size: groups.sums(self.sizes)})


@dataclass(frozen=True)
class Predicted:
    """The design matrix and the effects' levels, for each kind of person in the predicted cells."""

    values: Floats
    effects: Sequence[BoundEffect]
    fresh: int  # counts the last effect's levels that no respondent has
    mixture: Mixture


@dataclass(frozen=True)
class Terms:
    """Matches a model's terms to the `chosen` cells, which the `estimator` predicts, if any."""

    sample: pd.DataFrame
    cells: Cells
    chosen: Integers
    estimator: str
    spreads: bool  # whether respondents' covariates are spread about their cells' means

    def _require_in_population(self, names: Sequence[str], remedy: str, more: str = "") -> None:
        whole = self.cells.whole
        for name in names:
            if name not in (*whole.columns, *whole.index.names):
                raise InputError(
                    f"{option('estimator', self.estimator)} predicts cells, and so needs the "
                    f"column {name!r}, which the population lacks. "
                    f"{unknown_name(name, whole.columns)} {remedy}, or use "
                    f"{option('estimator', 'synthetic')}, which predicts none.",
                    remedy=more,
                )

    def obstacle(self, terms: Any, design: DesignMatrix, effects: Sequence[Effect]) -> str | None:
        """Says why the chosen cells cannot be predicted, if they cannot."""
        try:
            with recording(silently=True):
                self._predicted_values(terms, design)
                for effect in effects[1:]:
                    self._bound(effect)
        except InputError:
            return "the population lacks what the model needs to predict every cell"
        return None

    def _defines_cells(self, name: str) -> bool:
        return name in self.cells.cells.cells.labels.names

    def _warn_of_differences(self, name: str, differs: Mask) -> None:
        if differs.any():
            areas = self.cells.areas.respondents
            warn(
                f"Column {name!r} has one value in the sample and another in the population, for "
                f"cells of {areas.describe(areas.sums(differs) > 0)}. Code and scale it alike in "
                f"both tables; if it divides the cells, name it in {option('cells')}."
            )

    def _compare_labels(self, name: str) -> None:
        if not self._defines_cells(name):
            stated = self.cells.of_respondents(
                column(self.cells.table, name, "The model").to_numpy(object, na_value=np.nan)
            )
            seen = column(self.sample, name, "The model").to_numpy(object)
            self._warn_of_differences(name, pd.notna(stated) & (stated != seen))

    def _compare_numbers(self, name: str) -> bool:
        """Returns whether the covariate varies within cells."""
        if self._defines_cells(name):
            return False
        cells, seen = self.cells.cells.respondents, numbers_in(self.sample, name, "The formula")
        with reading("population"):
            stated = self.cells.of_respondents(numbers_in(self.cells.table, name, "The formula"))
        members, known = cells.members()[cells.codes], ~np.isnan(stated) & (self.cells.mass > 0)
        varies = not np.array_equal(seen, seen[members])
        if not varies and np.sum(members != np.arange(len(seen))) >= _AMPLE_REPEATS:
            self._warn_of_differences(name, np.abs(stated - seen) > 0.01 * np.std(seen))
        elif known.any():
            warn_of_other_scale(name, seen[known], stated[known], self.cells.mass[known])
        return varies

    def _mixture(self, terms: Any, design: DesignMatrix, slopes: Sequence[str]) -> Mixture:
        """The chosen cells as mixtures over the covariates that differ among a cell's people."""
        table, cells = self.cells.table, self.cells.cells.respondents
        names = [name for name in (*design.sources, *slopes) if name not in design.categories]
        members, found = cells.members()[cells.codes], {}
        repeats = np.sum(members != np.arange(len(members)))
        for name in names if self.spreads else []:
            seen, means = (numbers_in(each, name, "The formula") for each in (self.sample, table))
            covariate = Covariate(seen, self.cells.of_respondents(means), means[self.chosen])
            describes_cells = repeats >= _AMPLE_REPEATS and np.array_equal(seen, seen[members])
            if describes_cells or not np.any(np.abs(covariate.stated - seen) > 0.01 * seen.std()):
                continue
            # A transform may be undefined at a node, and its term gets a warning instead.
            if covariate.is_binary or not nonlinear_in(terms, self.sample, [name]):
                found[name] = covariate
        known = self.cells.mass > 0
        for covariate in found.values():
            known &= ~np.isnan(covariate.stated)
        kept = {
            name: replace(each, seen=each.seen[known], stated=each.stated[known])
            for name, each in found.items()
            if known.any()
        }
        return Mixture.of(kept, len(self.chosen), self.cells.mass[known])

    def _predicted_values(
        self, terms: Any, design: DesignMatrix, slopes: Sequence[str] = ()
    ) -> tuple[Floats, Mixture]:
        self._require_in_population(design.sources, "Add each cell's value or mean of it")
        require_rowwise(terms, design, self.sample)
        table, whole = self.cells.table.iloc[self.chosen], self.cells.whole
        values = population_design(terms, design, table, whole).values
        mixture = self._mixture(terms, design, slopes)
        if mixture.columns:
            people = table.iloc[mixture.cells.codes].assign(**mixture.columns)
            values = population_design(terms, design, people, whole).values
        for name in design.categories:
            self._compare_labels(name)
        varying = [
            name
            for name in design.sources
            if name not in design.categories and self._compare_numbers(name)
        ]
        at_means = [name for name in varying if name not in mixture.columns]
        if curved := nonlinear_in(terms, self.sample, at_means):
            warn(
                f"The term {listing(curved)} varies within cells, and its mean there does not "
                "follow from the columns' means, so the predictions are biased. Make it a column "
                "of its own, and give the population each cell's mean of that."
            )
        return values, mixture

    def _bound(self, effect: Effect) -> tuple[BoundEffect, BoundEffect | None]:
        with reading("sample"):
            effect = effect._trained(self.sample)
            if not (len(self.chosen) or effect._is_sample_only):
                return effect._bind(self.sample), None
            seen = effect._matched(self.sample)
        if effect._is_sample_only:
            return seen, seen.in_population(len(self.chosen))
        self._require_in_population(
            [*effect._columns, *filter(None, [effect._slope])],
            "Add it, or leave that effect out",
            sample_only_advice(effect),
        )
        whole, rows = self.cells.whole, self.cells.rows[self.chosen]
        parts = [Matched.of(self.sample, whole, name, effect._kind) for name in effect._columns]
        for name in effect._columns:
            self._compare_labels(name)
        parts = parts or [Matched(seen.levels, Grouping.whole(len(whole)))]
        levels = Matched.crossed([replace(part, cells=part.cells.take(rows)) for part in parts])
        with reading("population"):
            slope = effect._matched(whole.iloc[rows]).slope
        if effect._is_curve and self._compare_numbers(str(effect._slope)):
            warn(
                f"Column {effect._slope!r} varies within cells, and the mean of {effect._name} "
                "there does not follow from the column's mean, so the predictions are biased. "
                f"Name it in {option('cells')}, or give each respondent the value of their cell."
            )
        seen = replace(seen, structure=effect._structure(levels.cells.labels, "apart"))
        in_cells = replace(seen, levels=levels.cells, slope=slope)
        return replace(seen, levels=levels.respondents), in_cells

    def _cell_effect(self, name: str) -> tuple[BoundEffect, BoundEffect]:
        """The cell effect in the sample and in the population, where unsampled cells come last."""
        cells = self.cells.cells
        is_seen, wanted = cells.respondents.sums(None) > 0, cells.cells.codes[self.chosen]
        place, is_fresh = np.cumsum(is_seen) - 1, ~is_seen[wanted]
        seen = Grouping(cells.cells.labels[is_seen], place[cells.respondents.codes])
        codes = np.where(is_fresh, len(seen) + np.cumsum(is_fresh) - 1, place[wanted])
        every = Grouping.numbered(codes, len(seen) + is_fresh.sum())
        return BoundEffect(name, seen), BoundEffect(name, every)

    def bind(
        self, terms: Any, design: DesignMatrix, effects: Sequence[Effect], cell_effect: IID | None
    ) -> tuple[list[BoundEffect], Predicted | None]:
        """The first of the `effects` is the areas', and that of the cells comes last."""
        areas = self.cells.places
        structure = effects[0]._structure(areas.cells.labels, "apart")
        area_effect = BoundEffect(effects[0]._name, areas.respondents, structure=structure)
        pairs = [
            (area_effect, replace(area_effect, levels=areas.cells.take(self.chosen))),
            *map(self._bound, effects[1:]),
        ]
        names = [seen.name for seen, _ in pairs]
        require_other_names(seen for seen, _ in pairs)
        if cell_effect is not None:
            pairs.append(self._cell_effect(cell_effect._name if CELL in names else CELL))
        in_sample = [seen for seen, _ in pairs]
        in_sample[: len(effects)] = named_apart(in_sample[: len(effects)], effects)
        if not len(self.chosen):
            return in_sample, None

        linear = [each for each in effects if not (each._is_sample_only or each._is_curve)]
        slopes = [each._slope for each in linear if each._slope]
        values, mixture = self._predicted_values(terms, design, slopes)
        in_cells = [each.take(mixture.cells.codes) for _, each in pairs if each is not None]
        for place, effect in enumerate(effects):
            if effect._slope in mixture.columns and not effect._is_sample_only:
                in_cells[place] = replace(
                    in_cells[place], slope=mixture.columns[str(effect._slope)]
                )
        fresh = len(in_cells[-1].levels) - len(in_sample[-1].levels)
        return in_sample, Predicted(values, in_cells, fresh, mixture)
