"""A set of indicators from one fit, which are summarised, exported and reported together."""

from __future__ import annotations

import pandas as pd

from ..data import counted
from ..results import Displayed
from ._estimates import Estimates


class Indicators(Displayed, dict[str, Estimates]):
    """What `UnitFit.indicators` returns: a dict from each indicator's name to its `Estimates`.

    An entry may be replaced, for instance by its benchmarked version.
    """

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The indicators' summaries, one below the other.

        Parameters
        ----------
        level : float
            The probability of the intervals.

        Returns
        -------
        DataFrame
            The columns of `Estimates.summary`, indexed by `indicator` and then by id.
        """
        summaries = {name: each.summary(level) for name, each in self.items()}
        return pd.concat(summaries, names=["indicator"])

    def _display(self) -> tuple[list[str], pd.DataFrame]:
        table = pd.DataFrame({name: each.summary()["estimate"] for name, each in self.items()})
        return [f"Estimates of {counted(len(self), 'indicator')}. See .summary()."], table
