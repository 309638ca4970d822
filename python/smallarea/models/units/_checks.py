"""How well a unit-level model fits its areas, and whether the design is informative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ... import _core
from ..._types import Floats, Integers, Sparse
from ...data._draws import as_rows
from ...data._grouping import Grouping
from ...results._diagnostics import ModelChecks
from .._rows import Means, Rows
from ._covariance import Scores, overall_covariance
from ._functions import independent_basis

_MOST_DRAWS = 400


def informativeness(rows: Rows, scores: Scores) -> float:
    """The p-value of the weights' association with the residuals of an unweighted fit.

    Each covariate is multiplied by the units' weights, relative to their area's, and cleared of
    what the areas and the covariates explain. If the weights are uninformative, its product with
    the residuals has mean zero. NaN means that the weights vary within no area.
    """
    from scipy.special import fdtrc

    areas, variance = rows.effects[0].levels, scores.variance
    pooling = areas.matrix(variance / areas.sums(variance)[areas.codes])
    relative = scores.weight / (pooling @ scores.weight)[areas.codes]
    centred = rows.columns - (pooling @ rows.columns)[areas.codes]
    columns = (relative - 1)[:, None] * rows.columns
    columns -= (pooling @ columns)[areas.codes]
    lengths = np.array([variance @ column**2 for column in rows.columns.T])
    centred = centred @ independent_basis(centred, variance, lengths)
    for column in columns.T:
        column -= centred @ ((variance * column) @ centred)
    columns = columns @ independent_basis(columns, variance, lengths)
    count = columns.shape[1]
    if count == 0:
        return np.nan
    totals = scores.residual @ columns
    columns /= scores.weight[:, None]
    covariance, freedom = overall_covariance(scores, columns)
    return float(
        fdtrc(count, max(freedom, 1), totals @ np.linalg.solve(covariance, totals) / count)
    )


@dataclass(frozen=True)
class AreaTotals:
    """Each area's weighted total of its units' outcomes; areas that were joined have one."""

    units: Means
    outcome: Floats
    weight: Floats
    slope: Floats  # of each unit's mean, in its predictor
    of_area: Integers  # the total that each level of the area's effect is in
    variance: Floats  # of each total, in the sampler's units

    def checks(
        self, latent: Floats, area_sd: float, population: Means, averaging: Sparse, ids: pd.Index
    ) -> ModelChecks:
        from scipy.special import chdtrc

        areas, control = self.units.rows.effects[0].levels, _core.Control()
        totals = Grouping(pd.RangeIndex(len(self.variance)), self.of_area[areas.codes])
        adding, sampled = totals.matrix(self.weight), self.variance > 0
        observed, variance = adding @ self.outcome, self.variance * self.units.unit**2
        draws = as_rows(latent)
        fitted = self.units.sums(adding, draws[None, :: -(-len(draws) // _MOST_DRAWS)], 1, control)[
            0
        ]
        misfit = np.sum((observed - fitted)[:, sampled] ** 2 / variance[sampled], axis=1)

        typical = draws.mean(axis=0)[None, None]
        typical[..., slice(*self.units.rows.starts[:2])] = 0
        gap = observed - self.units.sums(adding, typical, 1, control)[0, 0]
        pulls = area_sd * self.units.unit * areas.sums(self.weight * self.slope)
        total_variance = np.where(sampled, variance + np.bincount(self.of_area, pulls**2), np.nan)
        by_level = {
            "residual": gap / np.sqrt(total_variance),
            "shrinkage": np.nan_to_num(variance / total_variance, nan=1),
        }
        table = pd.DataFrame(
            {name: values[self.of_area] for name, values in by_level.items()}, areas.labels
        ).loc[ids]
        table.insert(0, "synthetic", population.sums(averaging, typical, 1, control)[0, 0])
        return ModelChecks(float(chdtrc(sampled.sum(), misfit).mean()), table)
