"""How a survey relates to a census: in its areas, in its clusters and in its covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ....common import Floats, InputError, Integers, as_list, option, positive_number, warn
from ....data import (
    DesignMatrix,
    Grouping,
    column,
    listing,
    near_miss,
    numbers_in,
    places_in,
    reading,
    sorted_order,
    warn_of_other_scale,
)
from ....spec import IID, BoundEffect, Effect
from ....survey import Design

_USUAL_CLUSTER = 100  # households, about as many as a census's enumeration area has
# Two lists of ids are taken for different codings if they share less than this of the shorter.
_FEW = 0.2


def _places(sampled: Grouping, listed: Grouping) -> Integers:
    """The position of each sampled id among the census's, or -1. Near misses are refused."""
    places = places_in(listed.labels, sampled.labels)
    if (places < 0).any():
        others = listed.labels.delete(places[places >= 0])
        if hint := near_miss(
            list(sampled.labels[places < 0]), list(others), "the sample", "the population"
        ):
            raise InputError(f"The population lacks {sampled.describe(places < 0)}.{hint}")
    return places


def _few_match(places: Integers, sampled: Grouping, listed: Grouping) -> str:
    """A sentence that says so, if the two tables share hardly any ids."""
    count = np.count_nonzero(places >= 0)
    if count >= _FEW * min(len(sampled), len(listed)):
        return ""
    return (
        f"The population has {f'only {count:,}' if count else 'none'} of the sample's "
        f"{len(sampled):,} ids of {sampled.name!r}. It lacks "
        f"{listing(sampled.labels[places < 0])}, and has "
        f"{listing(listed.labels.delete(places[places >= 0]))}."
    )


def link_areas(sampled: Grouping, listed: Grouping, counts: Floats, *, is_cells: bool) -> Integers:
    """The position of each sampled area among the census's, or -1. `counts` are their sizes."""
    places = _places(sampled, listed)
    if problem := _few_match(places, sampled, listed):
        raise InputError(problem, remedy="Give the areas the same ids in both tables.")
    short = (places >= 0) & (counts[places] < sampled.sums(None))
    if short.any() and not is_cells and (counts == 1).all():
        raise InputError(
            f"The population has one row for each {listed.name!r}, and so fewer households than "
            f"the sample in {sampled.describe(short)}.",
            remedy="Give a census with a row for each household, or its counts by cell, with "
            f"{option('population_kind', 'cells')}.",
        )
    if (places < 0).any():
        lacking, found = list(sampled.labels[places < 0]), list(listed.labels)
        sides = "the sample", "the population"
        warn(
            f"The population lacks {sampled.describe(places < 0)}. The sample there informs the "
            "fit, but gets no estimate. If that is not meant, complete the census or match the ids."
            + near_miss(lacking, found, *sides, matched=sampled.labels, otherwise="")
        )
    if short.any():
        warn(
            f"The population has fewer households than the sample in {sampled.describe(short)}. "
            "Look for missing or repeated rows."
        )
    return places


@dataclass(frozen=True)
class Linked:
    """The levels of an effect whose columns the census has."""

    by: tuple[str, ...]
    labels: pd.Index  # the census's
    levels: Integers  # the level that each label stands for


@dataclass(frozen=True)
class _Nesting:
    """The levels and the areas of a table's rows."""

    levels: Grouping
    areas: Grouping

    @property
    def straddling(self) -> float:
        """The share of the levels that lie in several areas."""
        return float(self.levels.straddles(self.areas).mean())

    @property
    def homes(self) -> pd.Index:
        """An area of each level."""
        return self.areas.labels[self.levels.within(self.areas).codes]

    @property
    def is_counted_in_areas(self) -> bool:
        """Whether each area has the first few ids, and areas have unequal numbers of them."""
        pairs, owners = self.areas.split_by(self.levels.codes)
        counts = owners.sums(None)
        ranks = self.levels.codes[pairs.members()].astype(float)
        is_run = owners.sums(ranks) == counts * (counts - 1) / 2
        is_numeric = all(str(label).isdigit() for label in self.levels.labels)
        return bool(is_numeric and is_run.all() and np.mean(counts < counts.max()) > 0.5)


def _check_clusters(ours: _Nesting, theirs: _Nesting, places: Integers, is_psu: bool) -> None:
    """Looks for signs that equal ids in the sample and the census are not the same place."""
    name, area, found = ours.levels.name, ours.areas.name, places >= 0
    if problem := _few_match(places, ours.levels, theirs.levels):
        warn(
            f"{problem} The effects of the others are drawn afresh. That is sound, but matching "
            "ids would make the estimates more precise."
        )
    crossing = f"an effect on both columns, {[area, *ours.levels.labels.names]}"
    least, most = sorted([ours.straddling, theirs.straddling])
    is_coarser = not theirs.areas.straddles(theirs.levels).any()
    if most > 0.5 and not is_coarser and (least == 0 or is_psu or theirs.is_counted_in_areas):
        warn(
            f"The ids of {name!r} seem to be numbered within each {area!r}, since most of them "
            f"occur in several. Rows with the same id share one effect, wherever they are. If "
            f"they are different places, use {crossing}."
        )
    elif most <= 0.5 and found.any():
        is_nested = ~ours.levels.straddles(ours.areas)
        is_nested &= ~theirs.levels.straddles(theirs.areas)[places]
        homes = zip(ours.homes, theirs.homes[places], strict=True)
        moved = found & is_nested & np.array([here != there for here, there in homes])
        if not moved.any():
            return
        problem = (
            f"The sample and the population put {ours.levels.describe(moved)} in a different "
            f"{area!r}."
        )
        if moved.sum() > found.sum() / 2:
            raise InputError(
                problem,
                remedy="The tables seem to number them independently. Give them the same ids, or "
                "rename the population's column, so that its clusters are made up.",
            )
        warn(f"{problem} Each keeps its effect. If they are different places, use {crossing}.")


def _union(listed: pd.Index, extra: pd.Index) -> pd.Index:
    if len(extra) == 0:
        return listed
    labels = listed.append(extra)
    return labels[sorted_order(labels)]


def link_effect(
    effect: Effect,
    seen: BoundEffect,
    sample: pd.DataFrame,
    pairs: pd.DataFrame,
    area: str,
    design: Design,
) -> tuple[BoundEffect, Linked]:
    """The effect for the sampler, and its levels in the census.

    `seen` is the effect in the sample alone, and `pairs` has the census's levels with their areas.
    """
    by = tuple(effect._columns)
    if not by:  # one curve serves all areas
        labels = Grouping.of(pairs, area).labels
        return effect._bind(sample), Linked((area,), labels, np.zeros(len(labels), dtype=np.intp))
    listed = Grouping.of(pairs, by)
    places, is_on_areas = _places(seen.levels, listed), by == (area,)
    if not is_on_areas and not effect._is_temporal:  # a census is often of another year
        _check_clusters(
            _Nesting(seen.levels, Grouping.of(sample, area)),
            _Nesting(listed, Grouping.of(pairs, area)),
            places,
            is_psu=list(by) == as_list(design._options["psu"]),
        )
    if isinstance(effect, IID) and not (is_on_areas and effect.slope is None):
        levels = np.full(len(listed), -1)
        levels[places[places >= 0]] = np.flatnonzero(places >= 0)
        levels[levels < 0] = len(seen.levels) + np.arange(np.count_nonzero(levels < 0))
        return seen, Linked(by, listed.labels, levels)
    labels = _union(listed.labels, seen.levels.labels[places < 0])
    with reading("population"):
        structure = effect._structure(labels, "apart")
    codes = places_in(labels, seen.levels.labels)[seen.levels.codes]
    bound = replace(seen, levels=Grouping(labels, codes), structure=structure)
    return bound, Linked(by, listed.labels, places_in(labels, listed.labels))


def absent_effects(
    effects: Sequence[Effect], seen: Sequence[BoundEffect], census: pd.DataFrame, size: Any
) -> list[int]:
    """The positions of the effects whose levels must be made up, as the census lacks a column."""
    present, absent, areas = [*census.columns, *census.index.names], [], seen[0].levels
    spelt = {str(name).strip().casefold() for name in present}
    for k, effect in enumerate(effects):
        lacking = [name for name in effect._columns if name not in present]
        if not lacking:
            continue
        if not isinstance(effect, IID) or lacking[0].strip().casefold() in spelt:
            with reading("population"):
                column(census, lacking[0], effect._kind)
        if (straddles := seen[k].levels.straddles(areas)).any():
            raise InputError(
                f"The population lacks the column {lacking[0]!r}. Its levels can be made up only "
                f"if each lies in one {areas.name!r}, and the sample has "
                f"{seen[k].levels.describe(straddles)} in several.",
                remedy="Add the column to the population. Or, if the ids are numbered within "
                f"areas, use an effect on both columns, {[areas.name, *effect._columns]}.",
            )
        absent.append(k)
    if size is not None and not absent:
        raise InputError(
            f"{option('cluster_size')} is for an effect, such as that of the survey's clusters, "
            "whose column the population lacks. The model has no such effect.",
            remedy="Leave it out.",
        )
    if size is not None and positive_number("cluster_size", size) < 1:
        raise InputError(f"{option('cluster_size', size)} counts households, so it is at least 1.")
    return absent


@dataclass(frozen=True)
class MadeUp:
    """Clusters for a census that lacks their ids. An area deals its households out in turn."""

    counts: Integers  # each area's number of clusters
    starts: Integers  # the position of its first among `levels`
    levels: Integers
    description: str

    @classmethod
    def of(
        cls,
        seen: BoundEffect,
        areas: Grouping,
        places: Integers,
        households: Floats,
        size: float | None,
    ) -> MadeUp:
        """`places` gives the position of each of the sample's `areas` among the census's."""
        homes = places[seen.levels.within(areas).codes]
        # Without the clusters' size, nothing says how much of an area the sampled ones are.
        kept = np.flatnonzero((homes >= 0) & (size is not None))
        kept = kept[np.argsort(homes[kept], kind="stable")]
        sampled = np.bincount(homes[kept], minlength=len(households))
        each = max(_USUAL_CLUSTER, seen.levels.sums(None).max()) if size is None else size
        counts = np.maximum(np.rint(households / each).astype(np.int64), np.maximum(sampled, 1))
        starts = np.cumsum(counts) - counts
        is_fresh = np.arange(counts.sum()) >= np.repeat(starts + sampled, counts)
        levels = len(seen.levels) + np.cumsum(is_fresh) - 1
        levels[~is_fresh] = kept
        effects = "all drawn afresh" if size is None else "the sampled ones among them"
        description = f"{counts.sum():,} made up, of about {each:,g} households each, {effects}"
        return cls(counts, starts, levels, description)

    def levels_of(self, areas: Integers, turns: Integers) -> Integers:
        return self.levels[self.starts[areas] + turns % self.counts[areas]]


class Comparison:
    """Compares the covariates of a survey with those of a census that goes by in chunks.

    Sums are kept for each sampled area, and in one last row for all the other areas.
    """

    def __init__(
        self,
        matrices: Sequence[DesignMatrix],
        sample: pd.DataFrame,
        areas: Grouping,
        curved: Sequence[str] = (),
    ) -> None:
        """The `curved` columns have smooth terms, and count as covariates of the mean."""
        self._sample, self._areas, self._curved = sample, areas, list(curved)
        mean, *others = matrices
        values, names = self._with_curved(mean.values, sample), [*mean.names, *curved]
        matrices = [
            replace(mean, values=values, names=names, sources=[*mean.sources, *curved]),
            *others,
        ]
        self._places = {label: place for place, label in enumerate(areas.labels)}
        self._positions: dict[str, tuple[int, int]] = {}  # each covariate's matrix and column
        for which, matrix in enumerate(matrices):
            for place, name in enumerate(matrix.names):
                if np.ptp(matrix.values[:, place]) > 0:
                    self._positions.setdefault(name, (which, place))
        self._seen = self._covariates([matrix.values for matrix in matrices])
        self._centres = self._seen.mean(axis=1, keepdims=True)
        # Tables in single and in double precision must agree on the ends of a range.
        slack = 1e-6 * np.abs(self._seen).max(axis=1, keepdims=True)
        self._least = self._seen.min(axis=1, keepdims=True) - slack
        self._most = self._seen.max(axis=1, keepdims=True) + slack
        count = len(areas) + 1
        self._sizes = np.zeros(count)
        self._sources = {
            name: np.zeros(count)
            for matrix in matrices
            for name in matrix.sources
            if name not in matrix.categories
        }
        # Deviations, their squares and values outside the range, in sampled and in other areas.
        self._moments = np.zeros((3, len(self._seen), 2))
        self._firsts = np.full((len(self._seen), count), np.nan)
        self._varies = np.zeros(len(self._seen), dtype=bool)

    def _with_curved(self, values: Floats, table: pd.DataFrame) -> Floats:
        columns = [numbers_in(table, name, "Smooth") for name in self._curved]
        return np.column_stack([values, *columns]) if columns else values

    def _covariates(self, matrices: Sequence[Floats]) -> Floats:
        """The values, shaped (covariate, row)."""
        values = [matrices[which][:, place] for which, place in self._positions.values()]
        return np.array(values).reshape(len(values), len(matrices[0]))

    def add(
        self, chunk: pd.DataFrame, sizes: Floats, areas: Grouping, matrices: Sequence[Floats]
    ) -> None:
        others = len(self._areas)
        places = np.array([self._places.get(label, others) for label in areas.labels])[areas.codes]
        self._sizes += np.bincount(places, sizes, others + 1)
        for name, sums in self._sources.items():
            values = numbers_in(chunk, name, "The formula")
            sums += np.bincount(places, sizes * values, others + 1)
        matrices = [self._with_curved(matrices[0], chunk), *matrices[1:]]
        values, is_sampled = self._covariates(matrices), places < others
        for k in np.flatnonzero(~self._varies):
            is_new = np.isnan(self._firsts[k, places])
            self._firsts[k, places[is_new]] = values[k, is_new]
            self._varies[k] = (is_sampled & (values[k] != self._firsts[k, places])).any()
        parts = np.stack([sizes * is_sampled, sizes * ~is_sampled], axis=1)
        self._moments[2] += ((values < self._least) | (values > self._most)) @ parts
        values -= self._centres
        self._moments[0] += values @ parts
        self._moments[1] += np.square(values, out=values) @ parts

    def _warn(self, shared: Integers, weights: Floats) -> None:
        homes = self._areas.codes[shared]
        for name, sums in self._sources.items():
            seen = numbers_in(self._sample, name, "The formula")[shared]
            warn_of_other_scale(name, seen, sums[homes] / self._sizes[homes], weights[shared])
        in_mean = [which == 0 for which, _ in self._positions.values()]
        if any(in_mean) and not self._varies[in_mean].any():
            warn(
                f"The model has only area covariates: none varies within any {self._areas.name!r} "
                "of the population. Such a unit-context model cannot tell an area's poor "
                "households from its rich ones, and its poverty and inequality can be biased in "
                "either direction. Add covariates of the households that both tables have, or fit "
                "an area model to direct estimates of the indicator."
            )

    def result(self, design: Design, rows: Integers, weights: Floats) -> pd.DataFrame:
        """Warns of what is doubtful, and returns a row of figures for each covariate.

        The survey's are over the areas that the census has. The census's are over the sampled
        areas, unless the survey's weights show that it stands for the others too.
        """
        shared = np.flatnonzero(self._sizes[self._areas.codes] > 0)
        self._warn(shared, weights)
        units, whole = rows[shared], Grouping.whole(len(shared))
        mass, sampled, everyone = design._weights[units], self._sizes[:-1].sum(), self._sizes.sum()
        stands_for_all = np.sqrt(sampled * everyone) < mass.sum() < 1.5 * everyone
        sums = self._moments.sum(axis=2) if stands_for_all else self._moments[:, :, 0]
        shift, square, outside = sums / (everyone if stands_for_all else sampled)
        figures = np.empty((len(self._seen), 4))
        for k, seen in enumerate(self._seen[:, shared]):
            (mean,), covariance, *_ = design._weighted(seen, np.ones(len(seen)), units, whole)
            squares = (seen - mean) ** 2
            (variance,), of_variance, *_ = design._weighted(
                squares, np.ones(len(seen)), units, whole
            )
            of_sd = of_variance.diagonal()[0] / (4 * variance) if variance > 0 else 0
            figures[k] = mean, *np.sqrt([covariance.diagonal()[0], variance, of_sd])
        index = pd.Index(list(self._positions), name="covariate", dtype=str)
        names = ["survey_mean", "survey_se", "survey_sd", "survey_sd_se"]
        return pd.DataFrame(figures, index, names).assign(
            census_mean=self._centres[:, 0] + shift,
            census_sd=np.sqrt(np.maximum(square - shift**2, 0)),
            outside=outside,
            varies_within_areas=self._varies,
        )
