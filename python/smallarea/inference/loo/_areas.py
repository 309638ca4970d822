"""Cross-validation that leaves out one direct estimate at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, Integers
from ...data import as_rows
from ...results import Loo, Observations, left_out, log_means
from ...spec import AreaData, LinearPredictor
from .._sampling import Sample
from ._predictors import Predictors, batches, normal_log_density

_MOST_AREAS_TO_REFIT = 200
_REFITTED_K = 0.5  # above it, the importance weights have no variance


def _given_the_others(
    data: AreaData, draws: Floats, column_of_row: Integers
) -> tuple[Floats, Floats]:
    """Each value less the error that the other areas' errors predict, and the variance left.

    The first is (row, draw), or has one column if the errors are independent.
    """
    if not data.errors.blocks:
        return data.value[:, None], data.dispersion
    draws = as_rows(draws)
    values, dispersion = np.repeat(data.value[:, None], len(draws), axis=1), data.dispersion.copy()
    for block in data.errors.blocks:
        rows, precision = block.rows, np.linalg.inv(block.correlation)
        se, own = np.sqrt(dispersion[rows, None]), np.diag(precision)[:, None]
        truth = draws.take(column_of_row[rows], axis=1).T / data.divisor[rows, None]
        values[rows] = truth + se * (precision @ ((values[rows] - truth) / se)) / own
        dispersion[rows] /= own[:, 0]
    return values, dispersion


class EstimateDensities:
    """`predictors_at` gives the mean and variance of the link of some sampled areas' values.

    It counts those areas alone, as the methods do, and both its results are (area, draw).
    """

    def __init__(
        self,
        data: AreaData,
        predictors_at: Callable[[Integers], tuple[Floats, Floats]],
        draws: Floats,
        column_of_row: Integers,
        threads: int,
    ) -> None:
        self._data, self._predictors_at, self._threads = data, predictors_at, threads
        self._sampled, self._draws = np.flatnonzero(data.sampled), len(as_rows(draws))
        self._order = np.argsort(column_of_row[self._sampled])
        self._values, self._dispersions = _given_the_others(data, draws, column_of_row)

    def logs(self, areas: Integers) -> Floats:
        data, rows, (mean, variance) = self._data, self._sampled[areas], self._predictors_at(areas)
        value, dispersion = self._values[rows], self._dispersions[rows, None]
        if data.link.name == "identity":
            densities = normal_log_density(value - mean, variance + dispersion)
        else:
            likelihood = _core.AreaLikelihood(
                getattr(_core.Link, data.link.name),
                np.broadcast_to(value, mean.shape).ravel(),
                np.broadcast_to(dispersion, mean.shape).ravel(),
                data.power,
            )
            terms = likelihood.integrated_terms(
                mean.ravel(), np.sqrt(variance).ravel(), self._threads
            )
            left_off = 2 * np.pi * dispersion ** (2 if data.power else 1)
            densities = terms.reshape(mean.shape) - np.log(left_off) / 2
        logs: Floats = densities - np.log(data.divisor[rows, None])
        return logs

    def figures(self) -> Floats:
        return np.concatenate(
            [left_out(self.logs(batch)) for batch in batches(len(self._sampled), self._draws)]
        )

    def loo(self, figures: Floats) -> Loo:
        given = {
            "direct estimate": self._data.direct,
            "sampling variance": self._data.errors.variance,
        }
        table = pd.DataFrame(given, index=self._data.table.index).iloc[self._sampled[self._order]]
        return Loo(Observations("direct estimates", table), figures[self._order])


def area_loo(
    data: AreaData,
    predictor: LinearPredictor,
    column_of_row: Integers,
    drawn: Sample,
    refit: Callable[[AreaData], Sample],
    threads: int,
) -> Loo:
    """In a small model, an area on which the fit leans heavily is left out in earnest."""
    sampled, scale = np.flatnonzero(data.sampled), predictor.scale

    def densities_in(drawn: Sample) -> EstimateDensities:
        predictors = Predictors.of(predictor.rows.take(sampled), drawn.latent)
        held, own_variance = (
            np.broadcast_to(part.T, (len(data.direct), len(part)))
            for part in predictor.own_part(predictors.latent)
        )

        def predictors_at(areas: Integers) -> tuple[Floats, Floats]:
            mean, variance = predictors.at(areas)
            mean, variance = mean - held[sampled[areas]], variance + own_variance[sampled[areas]]
            return scale.shift + scale.unit * mean, scale.unit**2 * variance

        return EstimateDensities(data, predictors_at, drawn.parts[0], column_of_row, threads)

    densities = densities_in(drawn)
    figures = densities.figures()
    can_refit = len(sampled) <= _MOST_AREAS_TO_REFIT
    for area in np.flatnonzero(can_refit & (figures[:, 2] > _REFITTED_K)):
        fewer = data.without(sampled[area])
        if predictor.is_proper_with(fewer.sampled):
            elpd = log_means(densities_in(refit(fewer)).logs(np.array([area])))[0]
            figures[area] = elpd, figures[area, :2].sum() - elpd, np.nan
    return densities.loo(figures)
