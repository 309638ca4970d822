"""The population of a unit-level model: area means, cells or units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, Sparse, explaining, one_of, option, warn
from ...data import (
    By,
    DesignMatrix,
    Grouping,
    codes_in_population,
    indexed_by,
    listing,
    nonlinear_terms,
    numbers_in,
    reading,
    rows_by_id,
    warn_of_other_scale,
    warn_of_totals,
    weights_in,
)
from ...spec import BoundEffect, Effect, Link, named_apart
from .._microdata import sample_only_advice
from .._sizes import UncertainSizes, is_estimated, read_population

_NEEDS_MORE = (
    f"Give the population as cells or units, with {option('population_kind', 'cells')} or 'units'."
)


def require_size(kind: str, size: str | None) -> None:
    if kind == "cells" and size is None:
        raise InputError(
            f"A population of cells needs {option('size')}, the column that counts their units."
        )
    if kind == "units" and size is not None:
        raise InputError(
            f"A population of units takes no {option('size')}. If a row stands for several, "
            f"use {option('population_kind', 'cells')}."
        )


@dataclass(frozen=True)
class Population:
    table: pd.DataFrame  # without its empty cells
    kind: str
    area: str
    size: str | None  # the column of sizes in the tables of results
    sizes: Floats | None
    uncertain: UncertainSizes | None = None  # if `sizes` are the means of an earlier fit's draws

    @classmethod
    def read(
        cls,
        data: Any,
        kind: Any,
        area: str,
        size: str | None,
        amount: str | None,
        among: Any = None,
    ) -> Population:
        """`amount` names the sample's column of trials or exposure, if it has one."""
        one_of("population_kind", kind, ("means", "cells", "units"))
        if kind != "cells" and is_estimated(data):
            raise InputError(
                "A population that is an earlier fit or its estimates is one of cells.",
                remedy=f"Say {option('population_kind', 'cells')}.",
            )
        require_size(kind, size)
        data, uncertain = read_population(data, size, among)
        with reading("population"):
            table = (
                indexed_by(data, area, "area", "population")
                if kind == "means"
                else rows_by_id(data, None, "population")
            )
            areas = Grouping.of(table, area, "area")
            if kind == "units" and amount is None:
                return cls(table, kind, area, "size", np.ones(len(table)))
            if kind == "units":
                # A mean is per trial or unit of exposure, so each unit weighs as many as it has.
                if amount not in table:
                    raise InputError(
                        f"Column {amount!r} weights the units in an area's mean, and the "
                        "population lacks it.",
                        remedy=f"Add it, or give cells whose {option('size')} is their sum of it.",
                    )
                size = amount
            argument = "An area's mean" if kind == "units" else "size"
            sizes = None if size is None else weights_in(table, size, argument)
            if kind == "means":
                warn_of_totals(table, size)
            if sizes is None or kind == "means":
                return cls(table, kind, area, size, sizes)
            warn_of_totals(pd.DataFrame({size: areas.sums(sizes)}, areas.labels), size)
            if (empty := areas.sums(sizes) == 0).any():
                raise InputError(
                    f"Column {size!r} is zero throughout {areas.describe(empty)}, which then has "
                    "no mean. Correct the sizes, or leave it out."
                )
        rows = np.flatnonzero(sizes)
        return cls(
            table.iloc[rows], kind, area, size, sizes[rows], uncertain and uncertain.take(rows)
        )

    def bind(
        self, effects: Sequence[Effect], sample: pd.DataFrame
    ) -> tuple[list[BoundEffect], list[BoundEffect]]:
        """The effects in the sample and in the population, both with the population's levels."""
        in_sample, in_population = [], []
        for given in effects:
            with reading("sample"):
                effect = given._trained(sample)
                seen = effect._matched(sample)
            if effect._is_sample_only:
                in_sample.append(seen)
                in_population.append(seen.in_population(len(self.table)))
                continue
            is_known = {*effect._columns} <= {*self.table.columns, *self.table.index.names}
            with explaining(after="" if is_known else sample_only_advice(effect)):
                if self.kind == "means" and effect._columns:
                    self._require_common(sample, seen.levels, f"The effect on {effect._name!r}")
                if self.kind == "means" and effect._is_curve:
                    what = f"Column {effect._slope!r} has a Smooth, and"
                    self._require_constant(sample, Grouping.of(sample, effect._slope), what)
                with reading("population"):
                    bound = replace(effect._bind(self.table), spread=seen.spread)
            levels = Grouping(bound.levels.labels, codes_in_population(seen.levels, bound.levels))
            in_sample.append(replace(seen, levels=levels, structure=bound.structure))
            in_population.append(bound)
        return named_apart(in_sample, effects), in_population

    def _require_constant(self, sample: pd.DataFrame, values: Grouping, what: str) -> None:
        """A table of means can only state what all the units of an area have in common."""
        areas = Grouping.of(sample, self.area)
        if areas.parents(values.codes) is None:
            varies = areas.split_by(values.codes)[1].sums(None) > 1
            raise InputError(
                f"{what} varies within {areas.describe(varies)}, which area means "
                f"cannot describe. "
                f"{_NEEDS_MORE}"
            )

    def _require_common(self, sample: pd.DataFrame, values: Grouping, what: str) -> None:
        """The values must also be those that the table states."""
        self._require_constant(sample, values, what)
        areas = Grouping.of(sample, self.area)
        with reading("population"):
            stated = Grouping.of(self.table, list(values.labels.names), "The model")
        rows = codes_in_population(areas, Grouping(self.table.index, np.arange(len(self.table))))
        differs = areas.sums(stated.codes[rows] != codes_in_population(values, stated)) > 0
        if differs.any():
            raise InputError(
                f"{what} differs between the sample and the population for "
                f"{areas.describe(differs)}. Correct one of them."
            )

    def require_enough(
        self, terms: Any, design: DesignMatrix, sample: pd.DataFrame, link: Link
    ) -> None:
        if self.kind != "means":
            return
        if not link.is_identity:
            raise InputError(
                f"Under the {link.name} link, an area's mean does not follow from its covariates' "
                f"means. {_NEEDS_MORE}"
            )
        if nonlinear := nonlinear_terms(terms):
            raise InputError(
                f"The mean of the term {listing(nonlinear)} does not follow from the columns' "
                f"means. Make it a column of its own in both tables, or else: {_NEEDS_MORE}"
            )
        for name in design.categories:
            self._require_common(sample, Grouping.of(sample, name), f"The category {name!r}")

    def require_to_hold(self, counts: Floats, areas: Grouping) -> None:
        """A population of units cannot have fewer than the sample's `counts`."""
        short = (self.kind == "units") & (areas.sums(None) < counts)
        if short.any() and len(areas) == len(self.table):
            raise InputError(
                f"The population has one row for each {self.area!r}, and so fewer units than the "
                f"sample in {areas.describe(short)}. If the rows are areas' means, say "
                f"{option('population_kind', 'means')}."
            )
        if short.any():
            warn(
                f"The population has fewer units than the sample in {areas.describe(short)}, so no "
                "area is treated as a finite population. Look for missing or repeated rows."
            )

    def warn_of_other_scales(
        self,
        design: DesignMatrix,
        sample: pd.DataFrame,
        seen: Grouping,
        areas: Grouping,
        weight: Floats,
    ) -> None:
        """`seen` groups the sample as `areas` does the population."""
        sizes = None if self.kind == "means" else self.sizes
        for name in design.sources:
            stated = None if name in design.categories else self.table.get(name)
            if stated is not None and stated.dtype.kind in "biuf":
                means = areas.sums(
                    stated.to_numpy(float, na_value=np.nan) * (1 if sizes is None else sizes)
                ) / areas.sums(sizes)
                warn_of_other_scale(
                    name, numbers_in(sample, name, "The formula"), means[seen.codes], weight
                )

    def warn_of_counted_units(self, amount: str | None, weight: Floats, mass: Floats) -> None:
        """The sizes of cells should add up as the sample's `mass` does, and not as its weights."""
        if self.kind != "cells" or self.sizes is None or 0.5 < mass.sum() / weight.sum() < 2:
            return
        if 0.8 < self.sizes.sum() / weight.sum() < 1.25:
            warn(
                f"Column {self.size!r} adds up to {self.sizes.sum():.3g}, so it seems to count "
                f"units. It should be each cell's sum of {amount!r}, which the design puts at "
                f"{mass.sum():.3g} in all. Otherwise the cells are wrongly weighted."
            )

    @cached_property
    def areas(self) -> Grouping:
        return self.groups(self.area)

    def groups(self, by: By) -> Grouping:
        """Areas keep the order of a table of means."""
        if self.kind == "means" and by == self.area:
            return Grouping(self.table.index, np.arange(len(self.table)))
        with reading("population"):
            return Grouping.of(self.table, by)

    def averaging(self, groups: Grouping) -> Sparse:
        """The (group, row) matrix that takes the groups' means."""
        if len(groups) == len(self.table):
            return groups.matrix(np.ones(len(groups)))
        if self.sizes is None:
            raise InputError(
                f"Averaging areas needs their populations: give the model {option('size')}."
            )
        totals = groups.sums(self.sizes)
        if not totals.all():
            raise InputError(
                f"Column {self.size!r} is zero throughout {groups.describe(totals == 0)}, which "
                "then has no mean."
            )
        return groups.matrix(self.sizes / totals[groups.codes])

    def described(self, groups: Grouping) -> pd.DataFrame:
        """A row per group, with its size and the columns that its rows share."""
        table = groups.common_columns(self.table)
        if self.size is not None and self.sizes is not None:
            table[self.size] = groups.sums(self.sizes)
        return table
