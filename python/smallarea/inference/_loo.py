"""Leave-one-out cross-validation of direct estimates, of groups' totals and of a survey's units.

An effect that only one observation has is integrated out of that observation's density. Left in,
it would make the importance weights unusable.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import _core
from ..common import Floats, InputError, Integers, Mask
from ..data import Grouping, as_rows
from ..results import LeftOut, Loo, left_out, log_means
from ..spec import (
    COEFFICIENTS,
    UNIT,
    AreaData,
    BoundEffect,
    Draws,
    Family,
    JointPredictor,
    LinearPredictor,
    Means,
    Mixture,
    Rows,
    UnitObservations,
)
from ..survey import Design
from ._fitting import interruptibly

_VALUES_AT_ONCE = 2**20
_MOST_AREAS_TO_REFIT = 200
_REFITTED_K = 0.5  # above it, the importance weights have no variance
_SIMULATED_PAIRS = 256


def _batches(count: int, draws: int) -> Iterator[Integers]:
    """Yields batches of observations, so small that all their draws take little memory."""
    step = max(_VALUES_AT_ONCE // draws, 1)
    return (np.arange(first, min(first + step, count)) for first in range(0, count, step))


def _is_alone(effect: BoundEffect, observation: Integers) -> Mask:
    """Marks the rows whose level is independent of the others, and in one `observation` only."""
    alone: Mask = effect.levels.split_by(observation)[1].sums(None)[effect.levels.codes] == 1
    return alone & (effect.structure is None)


def _normal_log_density(error: Floats, variance: Floats) -> Floats:
    return -(error**2 / variance + np.log(2 * np.pi * variance)) / 2


def family_log_density(
    family: Family, given: Sequence[Any], mean: Floats, variance: Floats, threads: int
) -> Floats:
    """Integrates over normal predictors. `given` holds the outcomes, amounts and dispersions."""
    flat = (np.broadcast_to(values, mean.shape).ravel() for values in given)
    terms = _core.Outcomes(family.name, *flat).integrated_terms(
        mean.ravel(), np.sqrt(variance).ravel(), threads
    )
    return terms.reshape(mean.shape) + family.log_constant(*given)


@dataclass(frozen=True)
class RowPredictors:
    """Some rows' linear predictors in the sampler's units, without the effects of single rows."""

    predictor: LinearPredictor
    rows: Rows
    alone: Sequence[Mask]  # for each effect, the rows where it is to be integrated out
    latent: Floats  # a row per draw

    @classmethod
    def of(cls, predictor: LinearPredictor, rows: Rows, latent: Floats) -> RowPredictors:
        """Takes each row as one observation."""
        alone = [_is_alone(effect, np.arange(len(rows))) for effect in rows.effects]
        return cls(predictor, rows, alone, as_rows(latent))

    def at(self, chosen: Integers) -> tuple[Floats, Floats]:
        """The shared part, and the variance of the rest. Each is (row, draw)."""
        rows, predictor, latent = self.rows.take(chosen), self.predictor, self.latent
        mean = rows.columns @ latent[:, predictor.layout[COEFFICIENTS]].T
        variance = np.zeros_like(mean)
        for effect, alone in zip(rows.effects, self.alone, strict=True):
            is_alone = alone[chosen]
            mean += ~is_alone[:, None] * effect.in_rows(predictor.unknowns_of(latent, effect)).T
            if is_alone.any():
                sd = predictor.sd_of(latent, effect.name)
                variance += np.outer((effect.values * is_alone) ** 2, sd**2)
        return mean, variance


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
        se, diagonal = np.sqrt(dispersion[rows, None]), np.diag(precision)[:, None]
        truth = draws.take(column_of_row[rows], axis=1).T / data.divisor[rows, None]
        values[rows] = truth + se * (precision @ ((values[rows] - truth) / se)) / diagonal
        dispersion[rows] /= diagonal[:, 0]
    return values, dispersion


def estimate_log_density(
    data: AreaData,
    rows: Integers,
    observed: tuple[Floats, Floats],
    predictors: tuple[Floats, Floats],
    threads: int,
) -> Floats:
    """Integrates those rows' densities over normal `predictors`, given as means and variances.

    `observed` holds the rows' values and dispersions. All four have a row for each of the `rows`.
    """
    (value, dispersion), (mean, variance) = observed, predictors
    if not data.is_normal:
        given = value, 1 / dispersion, np.ones(1)
        densities = family_log_density(data.family, given, mean, variance, threads)
        if data.family.is_discrete and data.has_given_sizes:
            return densities  # a probability is the same for a total as for its rate
        if data.family.is_discrete:
            # The model chose the sizes, so fits share no counts, and need the estimate's density.
            densities -= np.log(dispersion)
    elif data.link.is_identity:
        densities = _normal_log_density(value - mean, variance + dispersion)
    else:
        likelihood = _core.AreaLikelihood(
            data.link.for_sampler,
            np.broadcast_to(value, mean.shape).ravel(),
            np.broadcast_to(dispersion, mean.shape).ravel(),
            data.power,
        )
        terms = likelihood.integrated_terms(mean.ravel(), np.sqrt(variance).ravel(), threads)
        left_off = 2 * np.pi * dispersion ** (2 if data.power else 1)
        densities = terms.reshape(mean.shape) - np.log(left_off) / 2
    logs: Floats = densities - np.log(data.divisor[rows, None])
    return logs


class EstimateDensities:
    """The log densities of direct estimates. Areas are numbered among the sampled ones.

    `predictors_at` gives the mean and variance of some areas' predictors, each as (area, draw).
    Student effects are left out of that variance, and come as a `mixture` with a column per draw.
    """

    def __init__(
        self,
        data: AreaData,
        predictors_at: Callable[[Integers], tuple[Floats, Floats]],
        draws: Floats,
        column_of_row: Integers,
        threads: int,
        mixture: Mixture | None = None,
    ) -> None:
        self._data, self._predictors_at, self._threads = data, predictors_at, threads
        self._mixture = mixture
        self._sampled, self._draws = np.flatnonzero(data.sampled), len(as_rows(draws))
        self._order = np.argsort(column_of_row[self._sampled])
        self._values, self._dispersions = _given_the_others(data, draws, column_of_row)

    def logs(self, areas: Integers) -> Floats:
        rows, (mean, variance) = self._sampled[areas], self._predictors_at(areas)
        observed = self._values[rows], self._dispersions[rows, None]
        density = partial(estimate_log_density, self._data, rows, observed, threads=self._threads)
        if self._mixture is None:
            return density((mean, variance))
        logs = np.full(mean.shape, -np.inf)
        for of_effect, chance in zip(*self._mixture, strict=True):
            logs = np.logaddexp(logs, np.log(chance) + density((mean, variance + of_effect)))
        return logs

    def figures(self) -> Floats:
        return np.concatenate(
            [left_out(self.logs(batch)) for batch in _batches(len(self._sampled), self._draws)]
        )

    def loo(self, figures: Floats) -> Loo:
        data = self._data
        given, kind = {"direct estimate": data.direct}, "direct estimates"
        if not data.has_given_sizes:
            given["sampling variance"] = data.errors.variance
        else:
            given["effective size"] = 1 / data.dispersion
            kind += f" as {'counts' if data.family.is_discrete else 'positive amounts'}"
        table = pd.DataFrame(given, index=data.table.index).iloc[self._sampled[self._order]]
        return Loo(LeftOut(kind, table), figures[self._order])


def area_loo(
    data: AreaData,
    predictor: LinearPredictor,
    column_of_row: Integers,
    drawn: tuple[Floats, Floats],
    refit: Callable[[AreaData], tuple[Floats, Floats]],
    threads: int,
) -> Loo:
    """In a small model, an area on which the fit leans heavily gets a refit without it.

    `drawn` holds the draws of the unknowns and those of the areas, as `refit` gives them.
    """
    sampled, scale = np.flatnonzero(data.sampled), predictor.scale

    def densities_in(latent: Floats, values: Floats) -> EstimateDensities:
        predictors = RowPredictors.of(predictor, predictor.rows.take(sampled), latent)
        held, area_variance = (
            np.broadcast_to(part.T, (len(data.direct), len(part)))
            for part in predictor.area_part(predictors.latent)
        )
        mixture = predictor.area_mixture(predictors.latent)

        def predictors_at(areas: Integers) -> tuple[Floats, Floats]:
            mean, variance = predictors.at(areas)
            if mixture is None:
                mean, variance = (
                    mean - held[sampled[areas]],
                    variance + area_variance[sampled[areas]],
                )
            return scale.shift + scale.unit * mean, scale.unit**2 * variance

        return EstimateDensities(data, predictors_at, values, column_of_row, threads, mixture)

    densities = densities_in(*drawn)
    figures = densities.figures()
    can_refit = len(sampled) <= _MOST_AREAS_TO_REFIT
    for area in np.flatnonzero(can_refit & (figures[:, 2] > _REFITTED_K)):
        fewer = data.without(sampled[area])
        if predictor.is_proper_with(fewer.sampled):
            elpd = log_means(densities_in(*refit(fewer)).logs(np.array([area])))[0]
            figures[area] = elpd, figures[area, :2].sum() - elpd, np.nan
    return densities.loo(figures)


def no_loo(what: str) -> InputError:
    return InputError(
        f"Cross-validation is not available for {what}: an estimate's own effect cannot be "
        "integrated out there, and without that the figures would be unreliable. Compare models "
        "for one outcome and period at a time."
    )


def outcomes_loo(
    data: AreaData,
    joint: JointPredictor,
    draws: Floats,
    column_of_row: Integers,
    latent: Floats,
    threads: int,
) -> Loo:
    """An outcome's area effect is integrated out given those of the area's other outcomes."""
    (predictors,), sampled = joint.periods, np.flatnonzero(data.sampled)
    count = len(data.direct) // len(predictors)
    precision = np.linalg.inv(joint.area_covariance(as_rows(latent)))
    shared = [
        RowPredictors(
            each,
            each.rows,
            [np.zeros(count, dtype=bool)] * len(each.rows.effects),
            as_rows(joint.current(latent, k)),
        )
        for k, each in enumerate(predictors)
    ]
    shift, unit = np.array([(each.scale.shift, each.scale.unit) for each in predictors]).T

    def predictors_at(estimates: Integers) -> tuple[Floats, Floats]:
        outcome, row = np.divmod(sampled[estimates], count)
        diagonal = precision[:, outcome, outcome].T
        mean = np.zeros_like(diagonal)
        for k, each in enumerate(shared):
            fixed, stacked = each.at(row)[0], k * count + row
            values = as_rows(draws).take(column_of_row[stacked], axis=1) / data.divisor[stacked]
            effect = (data.link.predictor(values).T - shift[k]) / unit[k] - fixed
            mean += np.where(
                outcome[:, None] == k, fixed, -precision[:, outcome, k].T * effect / diagonal
            )
        scale = unit[outcome, None]
        return shift[outcome, None] + scale * mean, scale**2 / diagonal

    densities = EstimateDensities(data, predictors_at, draws, column_of_row, threads)
    return densities.loo(densities.figures())


def _simulated(
    groups: Grouping, shares: Floats, integrated: list[BoundEffect], sds: Floats
) -> tuple[Floats, Floats]:
    """Simulates the mean shift in each log total, and its variance over that of its linear part.
    Antithetic pairs and that ratio remove most of the simulation's error."""
    rng, sums = np.random.default_rng(0), np.zeros((3, len(groups)))
    for _ in range(_SIMULATED_PAIRS):
        shifts = sum(
            effect.values * rng.normal(0, sd, len(effect.levels))[effect.levels.codes]
            for effect, sd in zip(integrated, sds, strict=True)
        )
        pair = np.log([groups.sums(shares * np.exp(sign * shifts)) for sign in (1, -1)])
        sums += [pair.mean(axis=0), np.mean(pair**2, axis=0), groups.sums(shares * shifts) ** 2]
    mean, square, linear = sums / _SIMULATED_PAIRS
    return mean, (square - mean**2) / linear


class GroupPredictors:
    """The log of each sampled group's total over its size, given the effects that groups share.

    A sum of log-normal blocks has no closed form. Its logarithm is taken as normal, with a mean and
    a variance that are simulated once, at the posterior mean, and scaled to each draw's sds.
    """

    def __init__(
        self,
        predictor: LinearPredictor,
        group: Integers,
        sizes: Floats,
        draws: Draws,
        threads: int,
    ) -> None:
        """`group` is the number of each block's group among the sampled groups, or -1."""
        blocks = np.flatnonzero(group >= 0)
        rows, groups = predictor.rows.take(blocks), Grouping.numbered(group[blocks])
        alone = [_is_alone(effect, groups.codes).astype(float) for effect in rows.effects]
        each = BoundEffect("", Grouping.numbered(np.arange(len(blocks))))
        integrated = [
            each,
            *(BoundEffect(e.name, e.levels, a) for e, a in zip(rows.effects, alone, strict=True)),
        ]
        shared = Rows(
            rows.columns,
            [
                replace(e, slope=1 - a) if a.any() else e
                for e, a in zip(rows.effects, alone, strict=True)
            ],
        )

        weights = sizes[blocks] / groups.sums(sizes[blocks])[groups.codes]
        means = Means(shared, predictor.link, 1, np.zeros(len(blocks)))
        self._medians = as_rows(
            interruptibly(
                lambda control: means.sums(groups.matrix(weights), draws, threads, control)
            )
        )
        latent, owners = draws.latent, [str(predictor.area_effect), *(e.name for e in rows.effects)]
        self._variances = np.column_stack([predictor.sd_of(latent, k).ravel() for k in owners]) ** 2

        shares = weights * np.exp(shared.times(latent.mean(axis=(0, 1))))
        shares /= groups.sums(shares)[groups.codes]
        loadings = [groups.matrix(shares) @ effect.design() for effect in integrated]
        # These are per unit of each effect's variance, and right to first order in it.
        self._spread = np.column_stack([(loading**2).sum(axis=1) for loading in loadings])
        self._rise = (
            np.column_stack([loading.sum(axis=1) for loading in loadings]) - self._spread
        ) / 2
        typical = self._variances.mean(axis=0)
        rise, ratio = _simulated(groups, shares, integrated, np.sqrt(typical))
        expected = self._rise @ typical
        correction = np.divide(rise, expected, out=np.ones(len(rise)), where=expected > 1e-12)
        self._rise *= correction[:, None]
        self._spread *= ratio[:, None]

    def __call__(self, groups: Integers) -> tuple[Floats, Floats]:
        mean = np.log(self._medians.take(groups, axis=1).T) + self._rise[groups] @ self._variances.T
        return mean, self._spread[groups] @ self._variances.T


@dataclass(frozen=True)
class Weighting:
    """A fit that weights its units is judged by their weighted sum, with the design's error."""

    method: str
    design: Design
    power: Floats  # the posterior holds each unit's density to this power


def _design_error(design: Design, rows: Integers, values: Floats) -> float:
    mean = design._weighted(values, np.ones(len(values)), rows, Grouping.whole(len(values)))
    return float(len(values) * np.sqrt(mean.covariance.diagonal()[0]))


@dataclass(frozen=True)
class UnitLoo:
    """The predictor's rows are the `rows` of a table with the index `ids`."""

    units: UnitObservations
    ids: pd.Index
    rows: Integers
    # If the outcomes were transformed: what they were, and the log slopes of the transformation.
    untransformed: tuple[Floats, Floats] | None = None

    def _log_densities(self, predictors: RowPredictors, chosen: Integers, threads: int) -> Floats:
        mean, variance = predictors.at(chosen)
        family, predictor = self.units.family, predictors.predictor
        scale = predictor.scale
        y, amount = self.units.outcome[chosen, None], self.units.amount[chosen, None]
        sd = predictor.sd_of(predictors.latent, UNIT) if family.has_dispersion else np.ones(1)
        if family.name == "normal":
            logs = _normal_log_density(
                y - scale.shift - scale.unit * mean, scale.unit**2 * (variance + sd**2 / amount)
            )
            return logs + self.untransformed[1][chosen, None] if self.untransformed else logs
        return family_log_density(family, (y, amount, sd), mean, variance, threads)

    def _observations(self, order: Integers, weighting: Weighting | None) -> LeftOut:
        rows, outcome, amount = self.rows[order], self.units.outcome, self.units.amount
        if self.untransformed:
            outcome, amount = self.untransformed[0], np.ones(len(rows))
        data = pd.DataFrame(
            {"outcome": outcome[order], "number of trials or exposure": amount[order]},
            index=self.ids[rows],
        )
        kind = f"units' {'discrete' if self.units.family.is_discrete else 'continuous'} outcomes"
        if weighting is None:
            return LeftOut(kind, data)
        weight = weighting.design._weights[rows] / weighting.design._weights[rows].mean()
        kind += f", weighted for method={weighting.method!r}"
        error = partial(_design_error, weighting.design, rows)
        return LeftOut(kind, data.assign(weight=weight), weight, error)

    def __call__(self, latent: Floats, threads: int, weighting: Weighting | None = None) -> Loo:
        units, rows = self.units, self.units.predictor.rows
        power = np.ones(len(rows)) if weighting is None else weighting.power
        predictors = RowPredictors.of(units.predictor, rows, latent)
        _, alike = rows.merged(units.outcome, units.amount, power)
        distinct = alike.members()
        figures = [
            left_out(
                self._log_densities(predictors, distinct[batch], threads),
                power[distinct[batch], None],
            )
            for batch in _batches(len(distinct), len(predictors.latent))
        ]
        order = np.argsort(self.rows)
        return Loo(
            self._observations(order, weighting), np.concatenate(figures)[alike.codes[order]]
        )
