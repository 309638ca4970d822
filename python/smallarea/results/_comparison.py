"""Which of several fits predicts best."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError
from ..data import listing, name_rows
from ._fit import Fit
from ._loo import Loo

_SAME_DATA = "Fit every model to the same rows and the same outcome, in the same units."


def _aligned(loo: Loo, first: Loo, names: str) -> Floats:
    """The pointwise figures of `loo`, in the order of `first`."""
    ours, theirs = first._observations, loo._observations
    if ours.kind != theirs.kind:
        raise InputError(
            f"{names} have different kinds of likelihood, whose figures are on different scales: "
            f"one is of {ours.kind}, and the other of {theirs.kind}. Compare fits of one kind."
        )
    ids, others = ours.data.index, theirs.data.index
    order = np.arange(len(others))
    if not ids.equals(others):
        unshared = [*ids.difference(others, sort=False), *others.difference(ids, sort=False)]
        if unshared or not (ids.is_unique and others.is_unique):
            problem = f"only one has {listing(unshared)}" if unshared else "their rows differ"
            raise InputError(f"{names} are fits of different data: {problem}. {_SAME_DATA}")
        order = others.get_indexer(ids)
    for name, values in ours.data.items():
        other = theirs.data[name].to_numpy()[order]
        differs = ~np.isclose(values, other, rtol=1e-9, atol=0, equal_nan=True)
        if differs.any():
            raise InputError(
                f"{names} are fits of different data: the {name} differs for "
                f"{name_rows(ours.data, differs)}. {_SAME_DATA}"
            )
    return loo.pointwise["elpd_loo"].to_numpy()[order]


def compare(fits: Mapping[Any, Fit | Loo]) -> pd.DataFrame:
    """Rank fits of the same data by leave-one-out cross-validation, the best first.

    Parameters
    ----------
    fits : dict
        Of fits, or of their `loo()`, by name.

    Returns
    -------
    DataFrame
        By name: `elpd_diff` from the best, and its standard error `se_diff`; the fit's own
        `elpd_loo`, `se` and `p_loo`; and how many of its observations are `unreliable`.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError(
            "compare takes fits by name, as in compare({'small': fit, 'large': other})."
        )
    for name, fit in fits.items():
        if not isinstance(fit, Fit | Loo):
            raise InputError(
                f"{name!r} is not a fit: its type is {type(fit).__name__}. Pass what .fit() "
                "returns."
            )
    loos = {name: fit if isinstance(fit, Loo) else fit.loo() for name, fit in fits.items()}
    first_name, first = next(iter(loos.items()))
    pointwise = {
        name: _aligned(loo, first, f"{first_name!r} and {name!r}") for name, loo in loos.items()
    }
    ranked = sorted(loos, key=lambda name: -loos[name].elpd_loo)
    rows = [
        {
            "elpd_diff": loos[name].elpd_loo - loos[ranked[0]].elpd_loo,
            "se_diff": first._observations.error_of_total(pointwise[name] - pointwise[ranked[0]]),
            "elpd_loo": loos[name].elpd_loo,
            "se": loos[name].se,
            "p_loo": loos[name].p_loo,
            "unreliable": loos[name]._unreliable,
        }
        for name in ranked
    ]
    return pd.DataFrame(rows, index=pd.Index(ranked, name="model", tupleize_cols=False))
