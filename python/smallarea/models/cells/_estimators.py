"""Poststratification: from a regression's draws to the means of groups of cells.

Each estimator is linear in the fitted means, so a group's draws need no draws of its cells.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ... import _core
from ...common import Floats, InputError, Integers, Sparse
from ...data import Grouping, map_draws
from ._cells import ELSEWHERE, NOWHERE, Cells
from ._regression import Regression

ESTIMATORS = ("synthetic", "bias_corrected", "mrp")


@dataclass(frozen=True)
class Estimator:
    name: str
    cells: Cells
    rescale: bool

    @property
    def predicted(self) -> Integers:
        """The cells whose value is the model's prediction."""
        if self.name == "mrp":
            return np.arange(len(self.cells.sizes))
        return np.flatnonzero((self.cells.kinds == ELSEWHERE) & (self.name == "bias_corrected"))

    def averaging(self, groups: Grouping) -> Sparse:
        """The (group, cell) matrix that takes the groups' means."""
        sizes = self.cells.sizes
        kept = sizes if self.name == "mrp" else sizes * (self.cells.kinds != NOWHERE)
        if (empty := groups.sums(kept) == 0).any():
            raise InputError(
                f"No cell of {groups.describe(empty)} was sampled in any area, so "
                f"estimator={self.name!r} has nothing to go on. Use estimator='mrp', or coarser "
                "cells."
            )
        return groups.matrix(kept / groups.sums(kept if self.rescale else sizes)[groups.codes])

    def _of_types(self, averaging: Sparse) -> Sparse:
        """The weight in each group of its cells of each type that were sampled only elsewhere."""
        return averaging @ self.cells.types.cells.matrix(1.0 * (self.cells.kinds == ELSEWHERE)).T

    def _fitted(
        self,
        model: Regression,
        averaging: Sparse,
        latent: Floats,
        threads: int,
        control: _core.Control,
    ) -> tuple[Floats, Floats]:
        """The groups' sums of fitted means: in their sampled cells, and from elsewhere."""
        from scipy import sparse

        cells, count = self.cells, averaging.shape[0]
        own = averaging @ cells.cells.cells.matrix(np.ones(len(cells.sizes))).T
        weights = sparse.vstack(
            [own @ cells.cells.averaging(cells.mass), cells.types.averaging(cells.mass)]
        )
        sums = model.of_respondents.sums(weights, latent, threads, control)
        return sums[..., :count], map_draws(self._of_types(averaging), sums[..., count:])

    def _predictions(
        self,
        model: Regression,
        averaging: Sparse,
        latent: Floats,
        threads: int,
        control: _core.Control,
    ) -> Floats:
        if model.of_cells is None:
            return np.zeros((*latent.shape[:2], averaging.shape[0]))
        return model.of_cells.sums(averaging[:, self.predicted], latent, threads, control)

    def draws(
        self,
        model: Regression,
        plain: tuple[Regression, Floats] | None,
        averaging: Sparse,
        latent: Floats,
        threads: int,
        control: _core.Control,
    ) -> Floats:
        """`plain` is the model without the weight's term and its draws, for the bias correction."""
        predictions = self._predictions(model, averaging, latent, threads, control)
        if self.name == "mrp":
            return predictions
        own, elsewhere = self._fitted(model, averaging, latent, threads, control)
        if self.name == "synthetic":
            return own + elsewhere
        if plain is not None:
            # Only the second fit's means are used. Its draws would give each area a second,
            # independent effect, and the two would partly cancel.
            arguments = plain[0], averaging, plain[1], threads, control
            corrected = self._predictions(*arguments) + elsewhere - self._fitted(*arguments)[1]
            predictions += (corrected - predictions).mean(axis=(0, 1))
        return own + predictions
