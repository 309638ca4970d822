"""Comparing fits: of different models by cross-validation, and of one by its methods."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..common import Floats, InputError
from ..data import listing, name_rows
from ..results import Displayed, Loo
from ._fit import Fit, UnitFit

_SAME_DATA = "Fit every model to the same rows and the same outcome, in the same units."
INFORMATIVE = 0.001  # the p-value below which a design is called informative


class MethodComparison(Displayed):
    """The result of `UnitModel.compare_methods`.

    Attributes
    ----------
    informative : bool
        Whether `p_value` is below 0.001.
    p_value : float
        Of the weights' association with the unweighted residuals, within areas. It is NaN if the
        weights vary within none.
    fits : dict of UnitFit
    estimates, parameters : DataFrame
        The posterior means, with a column per method.
    summary : DataFrame
        By method, over the sampled areas: the mean `estimate` and interval `width`, and the mean
        `shift` from the EFGL estimates, in their standard deviations.
    """

    def __init__(self, fits: dict[str, UnitFit], p_value: float) -> None:
        self.fits, self.p_value, self.informative = fits, p_value, bool(p_value < INFORMATIVE)
        areas = {method: fit.estimates.summary() for method, fit in fits.items()}
        self.estimates = pd.DataFrame(
            {method: table["estimate"] for method, table in areas.items()}
        )
        self.parameters = pd.DataFrame(
            {method: fit.parameters.summary()["estimate"] for method, fit in fits.items()}
        )
        efgl = areas["efgl"]

        def described(table: pd.DataFrame) -> pd.Series:
            shift = (table["estimate"] - efgl["estimate"]) / efgl["sd"]
            table = table.assign(width=table["upper"] - table["lower"], shift=shift)
            return table.loc[efgl["sampled"], ["estimate", "width", "shift"]].mean()

        self.summary = pd.DataFrame({method: described(table) for method, table in areas.items()}).T

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        verdict = f"No sign that the design is informative (p = {self.p_value:.2g})."
        if self.informative:
            verdict = (
                f"The design is INFORMATIVE (p = {self.p_value:.1g}): the unweighted fit is biased."
            )
        if np.isnan(self.p_value):
            verdict = "The weights vary within no area, so they cannot bias an area's own mean."
        return [verdict], self.summary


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
