"""A population that is itself an estimate, as the voters are once turnout has been modelled.

Each draw of the later fit takes its cells' sizes from one draw of the earlier. The sizes are worked
out for a few draws at a time, so those of all cells in all draws are never held.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from .. import _core
from ..common import (
    FAILED_POPULATION,
    Floats,
    InputError,
    Integers,
    Sparse,
    as_list,
    bare,
    in_python,
    option,
    recording,
    warn,
)
from ..data import (
    Grouping,
    apart_from,
    as_rows,
    counted,
    draw_ranges,
    listing,
    map_draws,
    name_rows,
    near_miss,
    places_in,
    reading,
    refuse_rows,
    weights_in,
)
from ..fits import CellFit, Estimates, Fitted
from ..reporting import CV_LIMITS, ReportContext, doubts_about_model
from ..results import EstimatesData

# A draw is paired with one this far along the other fit's chain, since two fits with one seed have
# correlated draws at the same place. No small multiple of it is whole, so longer chains of fits
# do not come round to that place either.
_OFFSET = 0.382
_LEAST_SHARE = 1e-12  # of a cell's mean size, so that no group is empty in any draw
_FEWEST_DRAWS = 100
_NOTABLY_NEGATIVE = 0.01  # of the population, in cells whose draws were cut at zero


class RowDraws(Protocol):
    """The earlier result's values, by the rows of its table."""

    def between(self, start: int, stop: int) -> Floats:
        """Those draws, counting chain after chain, as (draw, row and then outcome)."""


@dataclass(frozen=True)
class _Held:
    draws: Floats

    def between(self, start: int, stop: int) -> Floats:
        return as_rows(self.draws)[start:stop]


@dataclass(frozen=True, eq=False)
class _Product:
    """Sizes are the earlier values, summed over the chosen outcomes, times the earlier sizes."""

    values: RowDraws
    picking: Sparse  # (cell, row and then outcome)
    base: Floats | Callable[[int, int], Floats]  # the second gives the sizes in some draws

    def between(self, start: int, stop: int) -> Floats:
        sizes = map_draws(self.picking, self.values.between(start, stop))
        sizes *= self.base(start, stop) if callable(self.base) else self.base
        return sizes


@dataclass(frozen=True, eq=False)
class UncertainSizes:
    """The sizes of a population's cells, in each draw of the fit that estimates them."""

    source: _Product
    shape: tuple[int, int]  # the earlier fit's chains and draws
    rows: Integers  # each cell's place in the source
    mean: Floats
    in_words: str  # what a report says of the population
    _last: list[tuple[Integers, Floats]] = field(default_factory=list)

    def take(self, rows: Integers) -> UncertainSizes:
        return replace(self, rows=self.rows[rows], mean=self.mean[rows], _last=[])

    def between(self, start: int, stop: int) -> Floats:
        """The sizes in those draws of the later fit. Too few earlier draws are used again."""
        count, offset = self.shape[0] * self.shape[1], max(round(_OFFSET * self.shape[1]), 1)
        sizes, done = np.empty((stop - start, len(self.rows))), 0
        while done < len(sizes):
            first = (start + done + offset) % count
            part = self.source.between(first, min(first + len(sizes) - done, count))
            part.take(self.rows, axis=1, out=sizes[done : done + len(part)])
            done += len(part)
        return np.maximum(sizes, _LEAST_SHARE * self.mean, out=sizes)

    def averaged(
        self,
        values: RowDraws,
        groups: Grouping,
        shape: tuple[int, ...],
        control: _core.Control,
        kept: Floats | None = None,
        rescale: bool = True,
    ) -> Floats:
        """Each group's mean of the cells' `values`, as (chain, draw, group and then outcome).

        Cells that are not `kept` have no value. With `rescale`, the others make up for them. A
        single draw stands for the posterior mean, and takes the mean sizes.
        """
        count, whole, adding = shape[0] * shape[1], groups.matrix(), groups.matrix(kept)
        outcomes = values.between(0, 1).size // len(self.rows)
        means, totals = np.empty((count, len(groups), outcomes)), np.empty((count, len(groups)))
        for start, stop in draw_ranges(count, len(self.rows) * outcomes):
            control.stop_if_cancelled()
            sizes = self.mean[None] if count == 1 else self.between(start, stop)
            cells = values.between(start, stop).reshape(len(sizes), -1, outcomes)
            totals[start:stop] = divisors = map_draws(whole, sizes)
            if rescale and kept is not None and not kept.all():
                divisors = map_draws(adding, sizes)
            for k in range(outcomes):
                means[start:stop, :, k] = map_draws(adding, sizes * cells[..., k]) / divisors
        self._last[:] = [(groups.codes, totals.reshape(*shape[:2], -1))]
        return means.reshape(*shape[:2], -1)

    def totals(self, groups: Grouping, shape: tuple[int, ...]) -> Floats:
        """The groups' sizes, which `averaged` has usually just worked out."""
        for codes, found in self._last[:]:
            if found.shape[:2] == shape[:2] and np.array_equal(codes, groups.codes):
                self._last.clear()
                return found
        adding, ranges = groups.matrix(), draw_ranges(shape[0] * shape[1], len(self.rows))
        parts = [map_draws(adding, self.between(*each)) for each in ranges]
        return np.concatenate(parts).reshape(*shape[:2], -1)

    def attached(self, estimates: EstimatesData, groups: Grouping) -> EstimatesData:
        """Gives new estimates of these groups the draws of their sizes."""
        totals = self.totals(groups, estimates._posterior.shape)
        estimates._size_draws = np.repeat(totals, len(estimates) // len(groups), axis=-1)
        return estimates


@dataclass(frozen=True)
class CellResults:
    """What a cell fit says of each of its cells."""

    table: pd.DataFrame
    values: RowDraws
    base: Floats | Callable[[int, int], Floats]


def _picking(estimates: Estimates, ids: pd.Index, among: Any) -> tuple[Grouping, Sparse, str]:
    """These rows' cells, the matrix that adds up their chosen outcomes, and those in words."""
    name = estimates.outcome
    if name is None:
        if among is not None:
            raise InputError(
                f"{option('among')} chooses among a categorical outcome's categories, and the "
                "population has one outcome. Leave it out."
            )
        cells = Grouping.numbered(np.arange(len(ids)))
        return cells, cells.matrix(), ""
    codes, labels = ids.get_level_values(name).factorize()
    chosen = as_list(among)
    places = places_in(labels, chosen)
    if not chosen or (places < 0).any():
        unknown = [each for each, place in zip(chosen, places, strict=True) if place < 0]
        lacks = f", and lacks {listing(unknown)}" if unknown else ""
        hint = near_miss(
            unknown, list(labels), "among", "the population", "Write it likewise.", is_listed=True
        )
        raise InputError(
            f"The population has a {name} of {listing(labels)}{lacks}.{hint}",
            remedy=f"Name those that make up the new population in {option('among')}.",
        )
    cells, is_chosen = apart_from(ids, [name]), np.isin(codes, places)
    if (short := cells.sums(is_chosen) < len(set(places))).any():
        raise InputError(
            f"The population lacks some of {listing(chosen)} for {cells.describe(short)}."
        )
    return cells, cells.matrix(is_chosen.astype(float)), f" ({name} {listing(chosen)})"


def _of_fit(fit: CellFit, among: Any, size: str) -> tuple[pd.DataFrame, _Product, str]:
    held, own = fit.estimates, (fit._data.calibration or fit._data).estimates
    if held._posterior is not own._posterior or held._moved_to is not own._moved_to:
        raise InputError(
            "The population is a fit whose estimates were replaced, and its cells know nothing of "
            "that.",
            remedy="Give what its calibrate() returns, or Estimates by area and cell.",
        )
    with reading("population"):
        cells: CellResults = cast(Any, fit._specified.posterior[0]).cell_results(fit._specified)
    if size != held._size and size in cells.table:
        raise InputError(
            f"{option('size', size)} would overwrite that column of the earlier fit's population.",
            remedy=f"Use {option('size', held._size)}, or a new name.",
        )
    ids: pd.Index = pd.RangeIndex(len(cells.table))
    if held.outcome is not None:
        ids = pd.MultiIndex.from_product([ids, held._ids.unique(held.outcome)])
    _, picking, chosen = _picking(held, ids, among)
    return cells.table, _Product(cells.values, picking, cells.base), chosen


def _of_estimates(given: Estimates, among: Any, size: str) -> tuple[pd.DataFrame, _Product, str]:
    if not given._panel.is_linear or given._panel.change is not None:
        raise InputError(
            "The population must be totals, or shares with a size. These estimates are changes, "
            "comparisons or other figures that count nobody."
        )
    cells, picking, chosen = _picking(given, given.areas.index, among)
    table, members = given.areas, cells.members()
    base: Floats | Callable[[int, int], Floats] = np.ones(len(cells))
    if given._size_draws is not None:
        base = _Held(given._size_draws[..., members]).between
    elif given.kind == "mean":
        with reading("population"):
            base = weights_in(table, given._size or size, "size")[members]
    if given.kind == "mean" and given._provenance.model is None and given._estimate.max() > 1:
        warn(
            f"The population's estimates are means of up to {given._estimate.max():.3g}, and "
            "multiply its sizes.",
            remedy="If they are percentages, divide them by 100. If they count people, make them "
            f"with {in_python(option('kind', 'total'))}.",
        )
    if given.outcome is not None:
        table = cells.common_columns(table)
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(levels) if levels else table
    return table, _Product(_Held(given.draws), picking, base), chosen


def _pass_on_doubts(estimates: Estimates) -> None:
    """Repeats what stands against the earlier model, so that the later verdict weighs it too."""
    with recording(silently=True):
        doubts = doubts_about_model(ReportContext.of(estimates, None, 0.95, CV_LIMITS, None))
    for doubt, is_grave in doubts:
        warn(
            f"In the fit that gives the population: {doubt}",
            code=FAILED_POPULATION if is_grave else "",
        )


def _mean_sizes(table: pd.DataFrame, source: _Product, count: int) -> Floats:
    sums, cut = np.zeros(len(table)), np.zeros(len(table))
    for start, stop in draw_ranges(count, source.picking.shape[1]):
        sizes = source.between(start, stop)
        sums += sizes.sum(axis=0)
        cut -= np.minimum(sizes, 0, out=sizes).sum(axis=0)
    if cut.sum() > sums.sum() and cut.any():
        refuse_rows(
            table,
            cut > sums,
            "The population's estimates are mostly negative",
            "They must be shares or numbers of people.",
        )
    if cut.sum() > _NOTABLY_NEGATIVE * sums.sum():
        warn(
            f"The population's estimates have negative draws for {name_rows(table, cut > 0)}. They "
            f"are cut at zero, which adds {cut.sum() / sums.sum():.1%} to it.",
            remedy="Estimate it with a link that keeps it positive, or in coarser cells.",
        )
    return (sums + cut) / count


def is_estimated(population: Any) -> bool:
    return isinstance(population, Fitted | Estimates)


def read_population(given: Any, size: Any, among: Any) -> tuple[Any, UncertainSizes | None]:
    """The population's table and any uncertain sizes, whose means the table then has in `size`."""
    if not is_estimated(given):
        if among is not None:
            raise InputError(
                f"{option('among')} is for an earlier fit, and this population is a table.",
                remedy="Leave it out, and keep only the table's rows that you want.",
            )
        return given, None
    if not isinstance(size, str):
        raise InputError(f"{bare('size')} must name the population's column of counts.")
    if isinstance(given, CellFit):
        estimates, (table, source, chosen) = given.estimates, _of_fit(given, among, size)
    elif isinstance(given, Estimates):
        estimates, (table, source, chosen) = given, _of_estimates(given, among, size)
    else:
        raise InputError(
            "Only a cell model's fit can serve as the population.",
            remedy="Give the estimates of this one by area and cell, such as its domain().",
        )
    chains, draws, _ = estimates.draws.shape
    if chains * draws < _FEWEST_DRAWS:
        warn(
            f"The population has only {counted(chains * draws, 'draw')}, too few to carry its "
            f"uncertainty. Estimate it with at least {_FEWEST_DRAWS}."
        )
    _pass_on_doubts(estimates)
    table = table.reset_index(drop=True).rename_axis("row")
    mean, history = _mean_sizes(table, source, chains * draws), estimates._provenance
    in_words = " ".join(
        [
            f"The estimates{chosen} of {(history.model or 'another sampler').splitlines()[0]}:",
            f"about {mean.sum():,.0f} in {counted(len(table), 'cell')}. Each draw takes its sizes "
            f"from one of their {chains * draws:,}, so the intervals include that uncertainty.",
            *history.benchmarks,
        ]
    )
    sizes = UncertainSizes(source, (chains, draws), np.arange(len(table)), mean, in_words)
    return table.assign(**{size: mean}), sizes
