"""A fitted unit-level model, and the comparison of its methods."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data import By, listing
from ._display import Displayed
from ._estimates import Estimates
from ._fit import Fit

INFORMATIVE = 0.001  # the p-value below which a design is called so


class UnitFit(Fit):
    """What `UnitModel.fit` returns: a `Fit` whose `effects` include the areas' own.

    Attributes
    ----------
    functions : DataFrame
        By area: its sampled units `n`; the `design_share` of its estimating function's variance,
        the rest being the working model's; and the number of the group into which it was `joined`.
    covariance_treatment : str
        For "efgl", how the covariance between areas was treated.
    """

    def __init__(
        self,
        *,
        domain: Callable[[By], Estimates],
        units: Callable[[], Estimates],
        functions: pd.DataFrame,
        treatment: str,
        **fit: Any,
    ) -> None:
        super().__init__(**fit)
        self._domain, self._units = domain, units
        self.functions, self.covariance_treatment = functions, treatment

    def domain(self, by: By) -> Estimates:
        """The means of another grouping of the population.

        Parameters
        ----------
        by : str or list of str
            A column of the population, or several to cross.
        """
        return self._own(self._domain(by))

    @cached_property
    def units(self) -> Estimates:
        """The mean of each fitted unit, indexed as the design's table; `size` is its weight."""
        return self._own(self._units())

    @property
    def joined(self) -> list[tuple[Any, ...]]:
        """The ids of each group of areas that share one estimating function."""
        return [tuple(members.index) for _, members in self.functions.groupby("joined")]

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        lines, table = super()._display()
        joined = [f"Areas joined: {listing(self.joined)}"] if self.joined else []
        return [*lines, *filter(None, [self.covariance_treatment]), *joined], table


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
