"""The estimates of several outcomes, as one set with a further index level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from ..common import Floats, InputError, Sparse
from ..data import OUTCOME, listing, weights_in
from ._direct import DirectEstimates, IndependentSum, mapped_covariance

if TYPE_CHECKING:
    from ._estimates import EstimatesData


_Estimates = TypeVar("_Estimates", bound="EstimatesData")


def side_by_side(ids: pd.Index, outcomes: Sequence[str]) -> pd.MultiIndex:
    """The index of each of the `ids` with each outcome, in which the outcome varies fastest."""
    row, outcome = np.divmod(np.arange(len(ids) * len(outcomes)), len(outcomes))
    levels = [ids.get_level_values(level)[row] for level in range(ids.nlevels)]
    return pd.MultiIndex.from_arrays([*levels, pd.Index(list(outcomes), name=OUTCOME)[outcome]])


def tables_side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Merges the outcomes' tables, which have the same ids, under that index."""
    ids = next(iter(tables.values())).index
    order = np.arange(len(tables) * len(ids)).reshape(len(tables), -1).T.ravel()
    rows = pd.concat(tables.values(), ignore_index=True).iloc[order]
    return rows.set_axis(side_by_side(ids, list(tables)))


def interleaved(values: list[Floats]) -> Floats:
    return np.stack(values, axis=-1).reshape(*values[0].shape[:-1], -1)


def _table(parts: Mapping[str, EstimatesData]) -> tuple[pd.DataFrame, str | None]:
    """The rows, and the column of their sizes. There is none unless every outcome has sizes."""
    table = tables_side_by_side({name: part.areas for name, part in parts.items()})
    sizes = [part._size for part in parts.values()]
    if None in sizes or len(set(sizes)) == 1:
        return table, None if None in sizes else sizes[0]
    name = "size"
    while name in table.columns or name in table.index.names:
        name += "_"
    table[name] = interleaved([weights_in(p.areas, p._size, "size") for p in parts.values()])
    return table, name


def _block_diagonal(blocks: list[Any], count: int) -> Any:
    from scipy import sparse

    every = sparse.eye_array(count * len(blocks), format="csc")
    placed = [
        mapped_covariance(every[:, k :: len(blocks)].tocsr(), block)
        for k, block in enumerate(blocks)
    ]
    return (
        sum(placed[1:], placed[0]) if all(map(sparse.issparse, placed)) else IndependentSum(placed)
    )


def _direct(parts: Sequence[EstimatesData], covariance: Sparse | None) -> DirectEstimates | None:
    from scipy import sparse

    count = len(parts[0])
    if all(part._direct is None for part in parts):
        return None
    absent = DirectEstimates(np.full(count, np.nan), sparse.csr_array((count, count)), None)
    each = [part._direct or absent for part in parts]
    modelled = None
    if any(one.modelled_covariance is not None for one in each):
        used = [
            one.covariance if one.modelled_covariance is None else one.modelled_covariance
            for one in each
        ]
        modelled = _block_diagonal(used, count)
    if covariance is None:
        covariance = _block_diagonal([one.covariance for one in each], count)
    elif modelled is not None:
        # A variance model changes the variances and keeps the correlations.
        given, wanted = covariance.diagonal(), modelled.diagonal()
        ratio = np.divide(wanted, given, out=np.zeros(len(given)), where=given > 0)
        modelled = mapped_covariance(sparse.diags_array(np.sqrt(ratio)), covariance)
        modelled = modelled + sparse.diags_array(np.where(given > 0, 0, wanted))
    return DirectEstimates(interleaved([one.values for one in each]), covariance, modelled)


def stacked(
    draws: Floats, parts: Mapping[str, _Estimates], covariance: Sparse | None = None
) -> _Estimates:
    """Stacks outcomes with the same ids under a last level "outcome", sharing `draws`.

    In those, and in the direct estimates' full `covariance`, the outcome varies fastest.
    """
    each = list(parts.values())
    first, count = each[0], len(each[0]) * len(each)
    if OUTCOME in first._ids.names:
        raise InputError(f"With several outcomes, {OUTCOME!r} cannot name the ids. Rename those.")
    unlike = [
        name
        for name, part in parts.items()
        if not part._ids.equals(first._ids) or (part.kind, part.time) != (first.kind, first.time)
    ]
    if unlike:
        raise InputError(
            f"The outcomes {listing(unlike)} differ from the first in areas, periods or kind. "
            "Give all the same rows, and make all of them means or all totals."
        )
    if draws.shape[-1] != count or (covariance is not None and covariance.shape != (count, count)):
        raise ValueError(f"The draws and the covariance must cover {count} areas and outcomes.")
    if any(part._original is not None for part in each):
        raise ValueError("Benchmarked estimates cannot be stacked.")
    table, size = _table(parts)
    unknown = np.full(len(first), np.nan)
    not_additive = next(filter(None, (part._panel.not_additive for part in each)), None)
    is_one_indicator = all(part._indicator == first._indicator for part in each)
    return first._trusted(
        draws,
        table,
        kind=first.kind,
        size=size,
        limits=interleaved([part._limits for part in each]),
        direct=_direct(each, covariance),
        shares={
            name: interleaved([part._shares.get(name, unknown) for part in each])
            for name in dict.fromkeys(name for part in each for name in part._shares)
        },
        panel=replace(first._panel, outcome=OUTCOME, not_additive=not_additive),
        indicator=first._indicator if is_one_indicator else None,
    )
