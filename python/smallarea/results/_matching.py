"""Lining up the two sides of a comparison: their rows by id, and their draws by their fit."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Integers,
    bare,
    finite_number,
    in_python,
    true_or_false,
    warn,
)
from ..data import (
    STANDARDISED,
    Grouping,
    as_rows,
    column,
    complete_numbers_in,
    is_number,
    listing,
    match,
    places_in,
    unknown_name,
)
from ._direct import DirectEstimates
from ._estimates import RUNS_JOINER, EstimatesData
from ._provenance import Provenance

_OTHER_UNITS = 20  # Figures that are this many times the estimates, or this part of them, are odd.


@dataclass(frozen=True, eq=False)
class Side:
    """One side of a comparison: the row of some estimates that each comparison takes."""

    estimates: EstimatesData
    rows: Integers
    order: Integers | None = None  # the draws that it takes, if not all of them in their own order
    is_fixed: bool = False  # whether these are given numbers, which are held as a single draw

    @classmethod
    def whole(cls, estimates: EstimatesData) -> Side:
        return cls(estimates, np.arange(len(estimates)))

    @classmethod
    def fixed(cls, values: Floats) -> Side:
        from scipy import sparse

        count = len(values)
        known = EstimatesData._trusted(
            values.reshape(1, 1, count),
            pd.DataFrame(index=range(count)),
            limits=np.array([values, values]),
            direct=DirectEstimates(values, sparse.csr_array((count, count)), None),
        )
        return cls(known, np.arange(count), is_fixed=True)

    def part(self, block: slice) -> Side:
        return replace(self, rows=self.rows[block])

    @property
    def estimate(self) -> Floats:
        return self.estimates._estimate[self.rows]

    @property
    def move(self) -> Floats:
        """How far a benchmark has put each estimate from the mean of its posterior."""
        return self.estimate - self.estimates._mean[self.rows]

    @property
    def limits(self) -> Floats:
        return self.estimates._limits[:, self.rows]


@dataclass(frozen=True, eq=False)
class Matched:
    """The two sides of some comparisons, and the history of their result."""

    first: Side
    second: Side
    provenance: Provenance
    in_words: str  # what the second side is
    is_independent: bool = False
    is_shared: bool = False  # whether areas of one period and outcome face the same other row


def _rows_in(estimates: EstimatesData, ids: pd.Index, theirs: str) -> Integers:
    """The place in `ids` of each row of the estimates, by its id or by its group."""
    table, panel = estimates._panel.unshadowed(estimates.areas), estimates._panel
    names: list[Any] = list(ids.names)
    own = list(table.index.names)
    if names == [None] and list(ids) == ["all"]:
        return np.zeros(len(table), dtype=np.intp)
    if lacking := [name for name in names if name not in [*filter(None, own), *table.columns]]:
        return _rows_by_position(table, panel.levels, ids, theirs, lacking)
    # A level of the index is meant, even if a column has the same name.
    keys = [
        table.index.get_level_values(name) if name in own else column(table, name, theirs)
        for name in names
    ]
    wanted = (
        pd.MultiIndex.from_arrays(keys) if isinstance(ids, pd.MultiIndex) else pd.Index(keys[0])
    )
    remedy = f"Give a value for each {' and '.join(map(str, names))}, or select() fewer estimates."
    match(wanted.unique(), ids, ours="the estimates", theirs=theirs, remedy=remedy, tolerated=ids)
    return places_in(ids, wanted)


def _rows_by_position(
    table: pd.DataFrame, panel: list[str], ids: pd.Index, theirs: str, lacking: list[Any]
) -> Integers:
    """Levels whose names say nothing must hold exactly our ids, or they may be other things'."""
    wanted: Any = table.index
    if ids.nlevels == wanted.nlevels - len(panel):
        wanted = wanted.droplevel(panel)
    remedy = "If it is by group, name its index for the column of areas that holds the groups."
    if named := [name for name in lacking if name is not None]:
        known = [*filter(None, table.index.names), *table.columns]
        remedy = (
            f"The estimates have no level or column {listing(named)}. "
            f"{unknown_name(str(named[0]), known)} Add it to their areas, or take one label of it "
            "with select()."
        )
    if ids.nlevels != wanted.nlevels:
        raise InputError(
            f"The ids of {theirs} have the levels {list(ids.names)}, and those of the estimates "
            f"{list(table.index.names)}. {remedy}"
        )
    match(wanted.unique(), ids, ours="the estimates", theirs=theirs, remedy=remedy)
    return places_in(ids, wanted)


def _given_numbers(estimates: EstimatesData, given: Any, argument: str) -> Floats:
    if is_number(given):
        return np.full(len(estimates), finite_number(argument, given))
    if not isinstance(given, pd.Series | Mapping):
        raise InputError(
            f"{bare(argument)} must be a number, a Series by id, Estimates with draws, 'all' or "
            f"the name of a column of groups, not a {type(given).__name__}."
        )
    series = given if isinstance(given, pd.Series) else pd.Series(dict(given), dtype=object)
    theirs = "the threshold" if argument == "threshold" else "the other figures"
    table = series.iloc[_rows_in(estimates, series.index, theirs)].to_frame(argument)
    table = table.set_axis(estimates._ids)
    return complete_numbers_in(table, argument, argument, "Give a number for each.")


def _own_groups(estimates: EstimatesData, name: str, argument: str) -> EstimatesData:
    if estimates._panel.not_additive == STANDARDISED:
        grouping = "'age'" if name == "all" else f"[{name!r}, 'age']"
        raise InputError(
            f"The standardised rate of {name!r} does not follow from those of its areas.",
            remedy="Standardise it from its own age groups, and compare with that: "
            f"fit.domain({grouping}).standardise(...), or for an area model "
            f"fit.estimates.aggregate({grouping}).standardise(...).",
        )
    if name == "all":
        return estimates.aggregate()
    groups = column(estimates.areas, name, argument)
    if groups.dtype.kind == "f" and (groups.dropna() % 1 != 0).any():
        raise InputError(
            f"{bare(argument)} takes the name of a column of groups, and {name!r} holds figures.",
            remedy=in_python(f"To compare with them, pass estimates.areas[{name!r}].", ""),
        )
    return estimates.aggregate(name)


def _draw_count(estimates: EstimatesData) -> int:
    return len(as_rows(estimates._posterior))


def _shuffled(run: str, count: int, wanted: int) -> Integers:
    """An order of a run's draws that depends on the run alone, repeated if more are `wanted`.

    Two fits with one seed have correlated draws, which this parts. Since a run is always shuffled
    alike, a result that mixes fits still pairs with anything else from any of them.
    """
    rng = np.random.default_rng(int.from_bytes(hashlib.sha256(run.encode()).digest()[:8]))
    return np.concatenate([rng.permutation(count) for _ in range(0, wanted, count)])[:wanted]


def _joined(first: Provenance, second: Provenance) -> Provenance:
    """The history of the first side, with whatever the second adds to it."""
    benchmarks = tuple(dict.fromkeys([*first.benchmarks, *second.benchmarks]))
    targets = (*first.targets, *(each for each in second.targets if each not in first.targets))
    return replace(first.after(second.warnings), benchmarks=benchmarks, targets=targets)


def _of_two_fits(first: Provenance, second: Provenance, run: str) -> Provenance:
    """Neither fit's checks speak for the result, but the warnings of both stay with it."""
    models = dict.fromkeys(each.model or "another sampler" for each in (first, second))
    return replace(
        _joined(first, second),
        model=" and ".join(models) if first.model or second.model else None,
        options={},
        seed=None,
        origin=None,
        pairing=run,
        fit=None,
        eblup=first.eblup if second.eblup else None,
    )


def _paired(first: Side, second: Side, paired: bool | None, in_words: str) -> Matched:
    histories = first.estimates._provenance, second.estimates._provenance
    runs = first.estimates._run, second.estimates._run
    is_one_run = runs[0] == runs[1]
    if paired is not None and not true_or_false("paired", paired) and is_one_run:
        raise InputError("These estimates come from one fit, so they are paired. Omit paired.")
    if is_one_run and first.estimates._normal and second.estimates._normal:
        return Matched(first, second, _joined(*histories), in_words)
    counts = _draw_count(first.estimates), _draw_count(second.estimates)
    if paired or (is_one_run and not first.estimates._mixes_runs):
        if counts[0] != counts[1]:
            raise InputError(
                f"Draws are compared in pairs, but there are {counts[0]:,} of these estimates and "
                f"{counts[1]:,} of the others. Keep the same draws of both."
            )
        return Matched(first, second, _joined(*histories), in_words)

    fits = [set(run.split(RUNS_JOINER)) for run in runs]
    is_independent = not fits[0] & fits[1]
    if paired is None and is_independent:
        warn(
            "The two sets of estimates come from different fits, so they are treated as "
            "independent. That is wrong if the fits share respondents or data."
            + in_python(
                " Pass paired=False to confirm it, or paired=True if they are the same draws of "
                "one sampler.",
                "",
            ),
            code="independent fits",
        )
    # Estimates of several fits are in the shuffled order already.
    count = min((n for n, each in zip(counts, fits, strict=True) if len(each) > 1), default=0)
    count = count or max(counts)
    first, second = (
        replace(side, order=np.arange(count) if RUNS_JOINER in run else _shuffled(run, n, count))
        for side, run, n in zip((first, second), runs, counts, strict=True)
    )
    provenance = _of_two_fits(*histories, RUNS_JOINER.join(sorted(fits[0] | fits[1])))
    return Matched(first, second, provenance, in_words, is_independent)


def _standard_of(estimates: EstimatesData) -> set[str]:
    """The standard populations' names, or their groups' shares. Crude rates have none."""
    found: set[str] = set()
    for key, mix in estimates._provenance.options.items():
        if key.startswith("standardised by "):
            named = re.search(r"% \((\w+)\)$", mix)
            found |= {named[1]} if named else set(mix.split(", "))
    return found


def _warn_of_other_standard(estimates: EstimatesData, other: EstimatesData) -> None:
    ours, theirs = _standard_of(estimates), _standard_of(other)
    if ours == theirs or estimates._mixes_runs or other._mixes_runs:  # Those keep no options.
        return
    fault = "The two sides are standardised to different populations"
    if not (ours and theirs):
        fault = "One side is standardised and the other is crude"
    warn(
        f"{fault}, so part of any gap between them is due to their mix of groups. Standardise "
        "both to the same population.",
        code="other standard",
    )


def matched(estimates: EstimatesData, other: Any, argument: str, paired: bool | None) -> Matched:
    """Pairs each row with its own figure in `other`, in any of the forms that users may give."""
    if isinstance(other, str):
        other = _own_groups(estimates, other, argument)
    if not isinstance(other, EstimatesData):
        values = _given_numbers(estimates, other, argument)
        in_words = f"{values[0]:g}" if is_number(other) else "the given figure"
        return Matched(Side.whole(estimates), Side.fixed(values), estimates._provenance, in_words)
    rows = _rows_in(estimates, other.areas.index, "the other estimates")
    _warn_of_other_standard(estimates, other)
    groups = [str(name) for name in other._ids.names if name not in (None, *other._panel.levels)]
    in_words = "the other estimate"
    apart = estimates._panel.groups(estimates.areas, None).codes
    if is_shared := len(np.unique(apart * len(other) + rows)) < len(rows):
        in_words = f"that of its {' and '.join(groups)}" if groups else "the overall figure"
    sides = _paired(Side.whole(estimates), Side(other, rows), paired, in_words)
    return replace(sides, is_shared=is_shared)


def require_comparable(sides: Matched) -> None:
    """Checks that one side can be taken from the other: that they are in the same units."""
    first, second = sides.first, sides.second
    if not second.is_fixed:
        ours, theirs = first.estimates.kind, second.estimates.kind
        if ours != theirs:
            raise InputError(
                f"These estimates are {ours}s and the others are {theirs}s, so they cannot be "
                "compared. Take the rate() of the totals first."
            )
        if ours == "total" and sides.is_shared:
            warn(
                "These estimates are totals, and several are compared with the same total, which "
                "may only show that a part is less than the whole. Compare their rate() instead."
            )
            return
        if first.estimates._panel.change or second.estimates._panel.change:
            return  # Either may be as near zero as it likes.
    table, outcome = first.estimates.areas, first.estimates.outcome
    outcomes = Grouping.of(table[[]], outcome)  # Each may have its own units.
    for rows in (outcomes.codes == code for code in range(len(outcomes))):
        own, given = first.estimate[rows], second.estimate[rows]
        lower, upper = first.limits[:, rows]
        is_impossible = second.is_fixed and ((given < lower) | (given > upper)).all()
        if is_impossible or _in_other_units(own, given, first.estimates._panel.change is not None):
            warn(
                f"The estimates run from {own.min():.3g} to {own.max():.3g}, but are compared with "
                f"{'' if np.ptp(given) == 0 else 'about '}{np.median(given):.3g}. Check that both "
                "are in the same units: a share of 20% is 0.2.",
                code="other units",
            )
            return


def _in_other_units(own: Floats, given: Floats, is_change: bool) -> bool:
    """Whether the given figures lie beyond all the estimates, and are of quite another size."""
    typical, size = float(np.median(given)), float(np.median(np.abs(own)))
    if typical == 0 or size == 0 or own.min() <= typical <= own.max():
        return False
    if is_change:
        return bool(abs(typical) > _OTHER_UNITS * np.abs(own).max())
    return not 1 / _OTHER_UNITS < abs(typical) / size < _OTHER_UNITS
