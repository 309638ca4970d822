"""The unit variance of a weighted normal model, from its own estimating function (equation 5.6)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import _core
from ...common import Floats, Mask
from ...data import as_rows, chunks
from ...spec import Rows
from ._covariance import Scores, overall_covariance

_GRID = 200
_REACH = 6  # standard errors


class UnitVariance:
    """Given the other unknowns, it is normal about the weighted mean squared residual.

    Under a flat prior it integrates out of their posterior, and so can be drawn after them.
    """

    def __init__(
        self, rows: Rows, scores: Scores, pilot: Floats, prior: _core.ScalePrior, joined: Mask
    ) -> None:
        """The effects of `joined` units are loosely known, so those count as at the pilot fit."""
        weight, residual, effects = (
            scores.weight / scores.weight.sum(),
            scores.residual,
            rows.of_effects(),
        )
        self._pilot, self._prior = pilot, prior
        free = weight * ~joined
        self._gram = _core.Design(rows.columns, effects, with_gram=True).gram(free)
        self._slope = np.append((free * residual) @ rows.columns, (free * residual) @ effects)
        self._at_pilot = weight @ np.where(joined, scores.variance, residual**2)
        squares = replace(
            scores, residual=residual**2 - weight @ residual**2, variance=2 * scores.variance**2
        )
        variance = overall_covariance(squares, np.ones((len(rows), 1)))[0].item()
        self._se = np.sqrt(variance) / scores.weight.sum()

    def _log_prior(self, variance: Floats) -> Floats:
        """From the density of the sampler's coordinate, h = -log(1 / sd - 1 / largest sd)."""
        sd, largest = np.sqrt(variance), self._prior.sd(np.array(np.inf))
        room = np.maximum(1 - sd / largest, 1e-300)
        density: Floats = self._prior.log_density(np.log(sd / room)) - np.log(variance * room)
        return density

    def draw_sd(self, unknowns: Floats, seed: int) -> Floats:
        rows = as_rows(unknowns)
        centres = np.empty(len(rows))
        for chunk in chunks(rows):
            offset = rows[chunk] - self._pilot
            curved = np.einsum("ij,ji->i", offset, self._gram @ offset.T)
            centres[chunk] = self._at_pilot - 2 * offset @ self._slope + curved
        highest = min(centres.max() + _REACH * self._se, self._prior.sd(np.array(np.inf)) ** 2)
        lowest = max(min(centres.min(), highest) - _REACH * self._se, 0)
        edges, step = np.linspace(lowest, highest, _GRID, endpoint=False, retstep=True)
        grid = edges + step / 2
        heights = self._log_prior(grid) - ((grid - centres[:, None]) / self._se) ** 2 / 2
        masses = np.exp(heights - heights.max(axis=1, keepdims=True)).cumsum(axis=1)
        cell, within = np.random.default_rng(seed).random((2, len(rows)))
        chosen = np.argmax(masses >= (cell * masses[:, -1])[:, None], axis=1)
        sd: Floats = np.sqrt(edges[chosen] + within * step).reshape(unknowns.shape[:2])
        return sd
