"""A fitted cell model."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..data import By
from ._estimates import Estimates
from ._fit import Fit


class CellFit(Fit):
    """What `CellModel.fit` returns: a `Fit` whose `effects` include the areas' and the cells'.

    Attributes
    ----------
    estimator : str
    counted : str or None
        For a Bernoulli outcome, the value whose share is estimated, as it prints.
    """

    def __init__(
        self, *, domain: Callable[[By], Estimates], estimator: str, counted: str | None, **fit: Any
    ) -> None:
        super().__init__(**fit)
        self._domain, self.estimator, self.counted = domain, estimator, counted

    def domain(self, by: By) -> Estimates:
        """The means of another grouping of the population.

        Parameters
        ----------
        by : str or list of str
            A column of the population, or several to cross.
        """
        return self._own(self._domain(by))
