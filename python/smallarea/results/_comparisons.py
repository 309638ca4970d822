"""Differences and ratios between estimates, draw by draw."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..common import (
    Floats,
    InputError,
    Integers,
    Sparse,
    bare,
    require_memory,
    warn,
)
from ..data import (
    RATIO,
    UNEVEN_DIFFERENCE,
    Grouping,
    apart_from,
    as_rows,
    chunks,
    label_text,
    listing,
    name_rows,
    refuse_rows,
    require_level,
    weights_in,
)
from ._change import find_labels
from ._direct import DirectEstimates, IndependentSum
from ._estimates import EstimatesData
from ._matching import Matched, Side
from ._normal import NormalErrors

_Estimates = TypeVar("_Estimates", bound=EstimatesData)
# A denominator whose least draw is under this share of its mean lets that draw sway a ratio's sd.
_NEAR_ZERO = 0.02


def _picking(side: Side, multipliers: Any = 1.0) -> Sparse:
    """The matrix that takes a side's rows, each times its multiplier."""
    from scipy import sparse

    count = len(side.rows)
    entries = multipliers * np.ones(count), side.rows, np.arange(count + 1)
    return sparse.csr_array(entries, shape=(count, len(side.estimates)))


def _combined(
    sides: Matched, operation: Callable[..., Any], first: Floats, second: Floats
) -> Floats:
    """Applies the operation to the two sides of these draws, a few draws at a time."""
    one, other = sides.first, sides.second
    shape = first.shape[:2] if one.order is None else (1, len(one.order))
    count, width = shape[0] * shape[1], len(one.rows)
    what = f"The {count:,} draws of {width:,} comparisons"
    require_memory(8 * count * width, what, "Aggregate or select the estimates first.")

    def some(side: Side, draws: Floats, chunk: slice) -> Floats:
        if side.order is not None:
            return as_rows(draws)[side.order[chunk, None], side.rows]
        return as_rows(draws)[slice(None) if side.is_fixed else chunk].take(side.rows, axis=1)

    result = np.empty((count, width))
    for chunk in chunks(np.broadcast_to(0.0, (count, width))):
        operation(some(one, first, chunk), some(other, second, chunk), out=result[chunk])
    return result.reshape(*shape, width)


def _normal_errors(sides: Matched, is_ratio: bool) -> NormalErrors | None:
    """An EBLUP's exact errors, if the comparison is linear in them."""
    first, second = sides.first, sides.second
    ours, theirs = first.estimates._normal, second.estimates._normal
    if ours is None or first.order is not None:
        return None
    if second.is_fixed:
        if is_ratio:
            return ours.mapped(_picking(first, 1 / second.estimate))
        return ours.mapped(_picking(first)).shifted(-second.estimate)
    if is_ratio or theirs is None or theirs.seed != ours.seed:
        return None
    return ours.mapped(_picking(first)).minus(theirs.mapped(_picking(second)))


def _direct(sides: Matched, is_ratio: bool) -> DirectEstimates | None:
    """The same comparison of the direct estimates. A ratio's error is by the delta method."""
    from scipy import sparse

    first, second = sides.first, sides.second
    ours, theirs = first.estimates._direct, second.estimates._direct
    if ours is None or theirs is None:
        return None
    top, bottom = ours.values[first.rows], theirs.values[second.rows]
    values, slopes = top - bottom, (np.ones(len(top)), -np.ones(len(top)))
    if is_ratio:
        bottom = np.where(bottom > 0, bottom, np.nan)
        values = top / bottom
        slopes = np.nan_to_num(1 / bottom), np.nan_to_num(-values / bottom)
    matrices = _picking(first, slopes[0]), _picking(second, slopes[1])
    if ours is theirs:
        joint = ours.aggregate(matrices[0] + matrices[1])
    elif second.is_fixed:
        joint = ours.aggregate(matrices[0])
    elif sides.is_independent:
        terms = ours.aggregate(matrices[0]).covariance, theirs.aggregate(matrices[1]).covariance
        joint = DirectEstimates(values, IndependentSum([*terms]), None)
    else:  # The two may share respondents, and nothing records their covariance.
        joint = DirectEstimates(values, sparse.diags_array(values * np.nan, format="csr"), None)
    return replace(joint, values=values, partly_sampled=None)


def _require_positive(sides: Matched, table: pd.DataFrame) -> None:
    """Refuses a denominator that can be zero, and warns of one that can be nearly so."""
    bottom = sides.second
    least = bottom.estimates._posterior.min(axis=(0, 1))[bottom.rows]
    if bottom.is_fixed:
        refuse_rows(table, least <= 0, "The divisor is zero or less", "Take the difference().")
        return
    refuse_rows(
        table,
        np.minimum(least, bottom.estimate) <= 0,
        "A ratio has no mean, since its denominator has draws of zero or less,",
        "Use a link that keeps it positive, leave it out with select(), or take the difference.",
    )
    if (is_near := least < _NEAR_ZERO * (bottom.estimate - bottom.move)).any():
        warn(
            f"The denominator can be near zero for {name_rows(table, is_near)}, so a few draws "
            "sway the ratio's estimate and sd. Publish its interval alone, or take the difference.",
            code="unstable ratio",
        )


def _moved_ratio(sides: Matched) -> Floats:
    """The mean ratio of the draws once they are moved to their benchmarked estimates.

    Positive draws are scaled there, since a shift could take them through zero.
    """
    first, second = sides.first, sides.second
    mean = first.estimate - first.move
    is_positive = (first.estimates._posterior.min(axis=(0, 1))[first.rows] >= 0) & (mean > 0)
    top_scale = np.divide(first.estimate, mean, out=np.ones(len(mean)), where=is_positive)
    shift = np.where(is_positive, 0, first.move)
    scale = second.estimate / (second.estimate - second.move)

    def ratio(top: Floats, bottom: Floats, out: Floats) -> None:
        np.divide(top * top_scale + shift, bottom * scale, out=out)

    draws = _combined(sides, ratio, first.estimates._posterior, second.estimates._posterior)
    moved: Floats = draws.mean(axis=(0, 1))
    return moved


def _range(sides: Matched, is_ratio: bool) -> Floats:
    ours, theirs = sides.first.limits, sides.second.limits
    if not is_ratio:
        return ours - theirs[::-1]
    if sides.second.is_fixed:
        return ours / theirs
    return np.array([np.where(ours[0] >= 0, 0, -np.inf), np.full(ours.shape[1], np.inf)])


def _adds_up(sides: Matched) -> bool:
    """Whether a group's sum or mean of the differences is the difference that the group has."""
    first, second = sides.first, sides.second
    if second.is_fixed:
        return True
    if first.estimates.kind == "total":
        return not sides.is_shared
    if sides.is_shared or first.estimates._size is None or second.estimates._size is None:
        return True
    ours, theirs = (
        weights_in(side.estimates.areas, side.estimates._size, "size")[side.rows]
        for side in (first, second)
    )
    return bool(np.allclose(ours, theirs, rtol=1e-9, atol=0))


def _size_draws(sides: Matched) -> Floats | None:
    """The first side's uncertain sizes, in the order of the draws that are compared."""
    side, sizes = sides.first, sides.first.estimates._size_draws
    if sizes is None:
        return None
    return (sizes if side.order is None else as_rows(sizes)[None, side.order])[..., side.rows]


def plain_comparison(sides: Matched, table: pd.DataFrame, *, is_ratio: bool) -> EstimatesData:
    """The comparisons' estimates and errors, without anything that is published beside them."""
    first, second = sides.first, sides.second
    operation, moved_to = np.divide if is_ratio else np.subtract, None
    draws = _normal_errors(sides, is_ratio) or _combined(
        sides, operation, first.estimates._posterior, second.estimates._posterior
    )
    if first.estimates._moved_to is not None or second.estimates._moved_to is not None:
        # The benchmark places the estimate; its error is still measured against the posterior.
        is_linear = second.is_fixed or not is_ratio
        moved_to = operation(first.estimate, second.estimate) if is_linear else _moved_ratio(sides)
    return EstimatesData._trusted(draws, table, limits=_range(sides, is_ratio), moved_to=moved_to)


def compared(
    estimates: _Estimates, sides: Matched, table: pd.DataFrame, in_words: str, *, is_ratio: bool
) -> _Estimates:
    """The first side less the second, or over it, with a row of the `table` for each pair."""
    first, second = sides.first.estimates, sides.second.estimates
    if is_ratio:
        _require_positive(sides, table)
    result, original = plain_comparison(sides, table, is_ratio=is_ratio), None
    if first._original is not None or second._original is not None:
        if result._normal or all(
            each._unbenchmarked is each._posterior for each in (first, second)
        ):
            original = result._posterior
        else:
            operation = np.divide if is_ratio else np.subtract
            original = _combined(sides, operation, first._unbenchmarked, second._unbenchmarked)

    not_additive = first._panel.not_additive or second._panel.not_additive
    if is_ratio or not (not_additive or _adds_up(sides)):
        not_additive = RATIO if is_ratio else UNEVEN_DIFFERENCE
    if not (first._panel.is_linear and second._panel.is_linear):
        not_additive = not_additive or RATIO
    change = "ratio" if is_ratio else "difference"
    options = {**sides.provenance.options, "comparison": in_words}
    return estimates._trusted(
        result._distribution,
        table,
        kind="mean" if is_ratio else first.kind,
        size=first._size if first._size in table.columns else None,
        limits=result._limits,
        direct=_direct(sides, is_ratio),
        original=original,
        moved_to=result._moved_to,
        panel=replace(first._panel, change=change, not_additive=not_additive),
        provenance=replace(sides.provenance, options=options),
        indicator=first._indicator,
        size_draws=_size_draws(sides),
    )


def _level_of(ids: pd.Index, labels: list[Any]) -> int:
    """The one level of the index that has both labels."""
    found = []
    for level in range(ids.nlevels):
        try:
            find_labels(labels, ids.unique(level), "contrast")
        except InputError:
            if ids.nlevels == 1:
                raise
        else:
            found.append(level)
    if not found:
        has = "; ".join(
            f"{ids.names[k]!r} has {listing(ids.unique(k))}" for k in range(ids.nlevels)
        )
        raise InputError(f"No level of the index has both of {listing(labels)}: {has}.")
    if len(found) > 1:
        raise InputError(
            f"The levels {listing(ids.names[k] for k in found)} all have {listing(labels)}. Name "
            f"the one to compare in {bare('of', 'contrast')}."
        )
    return found[0]


def _pairs(ids: Any, level: int, labels: list[Any]) -> tuple[Integers, Integers]:
    """The rows that have the first label and the second, and are otherwise alike."""
    codes, distinct = ids.get_level_values(level).factorize()
    places = find_labels(labels, pd.Index(distinct, name=ids.names[level]), "contrast")
    if places[0] == places[1]:
        raise InputError(f"A contrast needs two different labels, not {listing(labels)}.")
    series = Grouping.whole(len(ids)) if ids.nlevels == 1 else apart_from(ids.droplevel(level), [])
    rows = np.full((2, len(series)), -1, dtype=np.intp)
    for found, place in zip(rows, places, strict=True):
        found[series.codes[codes == place]] = np.flatnonzero(codes == place)
    has = (rows >= 0).sum(axis=0)
    if not (has == 2).any():
        raise InputError(f"No two rows differ only in {listing(labels)}. See the index of areas.")
    if (has == 1).any():
        warn(
            f"One of {listing(labels)} is missing for "
            f"{name_rows(pd.DataFrame(index=series.labels), has == 1)}, so there is no contrast."
        )
    rows = rows[:, has == 2]
    first, second = rows[:, np.argsort(rows[0])]
    return first, second


def contrasted(
    estimates: EstimatesData, labels: list[Any], of: str | None, is_ratio: bool
) -> tuple[Matched, pd.DataFrame, str]:
    """The two sides of a contrast, its table, and its name."""
    areas = estimates.areas
    ids: Any = areas.index
    if of is not None:
        require_level(ids, of, "of", is_group=True)
    level = _level_of(ids, labels) if of is None else list(ids.names).index(of)
    first, second = _pairs(ids, level, labels)
    name = f" {'over' if is_ratio else 'minus'} ".join(map(label_text, labels))
    kept = pd.Index([name], name="contrast") if ids.nlevels == 1 else ids[first].droplevel(level)
    ours, theirs = areas.iloc[first].set_axis(kept), areas.iloc[second].set_axis(kept)
    table = ours[[each for each in ours if ours[each].equals(theirs[each])]].copy()
    sides = Side(estimates, first), Side(estimates, second)
    return Matched(*sides, estimates._provenance, label_text(labels[1])), table, name
