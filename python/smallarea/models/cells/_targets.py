"""Poststratification: from a regression's draws to the means of groups of cells.

Each estimator is linear in the fitted means, so a group's draws need no draws of its cells.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...common import Floats, InputError, Integers, Mask, Sparse, option, warn
from ...data import By, DesignMatrix, Grouping, as_rows, draw_ranges, map_draws
from ...inference import Settings, UnitLoo, Weighting, interruptibly
from ...results import (
    DirectEstimates,
    EstimatesData,
    FitData,
    Loo,
    ModelChecks,
    Part,
    Results,
    Run,
    Shifting,
    Targets,
    refuse_options,
)
from ...spec import (
    COEFFICIENTS,
    UNIT,
    UNIT_SD,
    BoundEffect,
    Draws,
    LinearPredictor,
    Means,
    Priors,
    Rows,
    Specification,
    UnitObservations,
    constant_combination,
)
from ...survey import Design
from .._checks import check_totals
from .._microdata import typical_means, warn_of_overdispersion
from .._sizes import CellResults
from .._weighting import LEAST_POWER, Powers
from ._balance import Balance
from ._cells import CELL, ELSEWHERE, NOWHERE, Cells, Predicted
from ._curvature import warn_of_varied_cells
from ._mixtures import Mixture
from ._respondents import Respondents
from ._shifting import ShiftedCells

ESTIMATORS = ("synthetic", "bias_corrected", "mrp", "weighted")
PREDICTING_ALL = ("mrp", "weighted")
_NEGLIGIBLE_SHARE = 0.02


@dataclass(frozen=True)
class _SharingAnError(UnitObservations):
    """All areas share part of their sampling error, which the level of each draw then carries."""

    shared_sd: float = 0

    def completed(self, latent: Floats, seed: int) -> Floats:
        columns = self.predictor.columns
        level = np.linalg.lstsq(columns, np.ones(len(columns)))[0] / self.predictor.scale.unit
        errors = np.random.default_rng(seed).normal(0, self.shared_sd, (*latent.shape[:2], 1))
        latent[..., self.predictor.layout[COEFFICIENTS]] += errors * level
        return latent


@dataclass(frozen=True)
class Regression:
    """The model of the respondents, and its predictions of the cells that an estimator needs."""

    respondents: Respondents
    predictor: LinearPredictor
    of_cells: Means | None
    mixture: Mixture | None = None  # whose kinds of people are the rows of `of_cells`
    powers: Powers | None = None

    @classmethod
    def of(
        cls,
        respondents: Respondents,
        design: DesignMatrix,
        effects: Sequence[BoundEffect],
        priors: Priors,
        predicted: Predicted | None = None,
    ) -> Regression:
        family, outcome, amount = respondents.family, respondents.outcome, respondents.amount
        if respondents.answers is not None:
            of_answers = respondents.answers.predictor(design, outcome, effects, priors)
            if predicted is None:
                return cls(respondents, of_answers, None)
            rows = Rows(of_answers.columns_of(predicted.values.copy())[0], predicted.effects)
            shares = of_answers.means_of(rows, fresh_levels=predicted.fresh)
            return cls(respondents, of_answers, shares, predicted.mixture)
        constant, pooled = constant_combination(design.values), np.average(outcome, weights=amount)
        scale = family.predictor_scale(outcome, float(pooled), amount.sum(), constant is not None)
        predictor = LinearPredictor(
            design,
            np.ones(len(respondents), dtype=bool),
            link=family.link,
            constant=constant,
            effects=effects,
            scale=scale,
            priors=priors,
            family=family,
        )
        if predicted is None:
            return cls(respondents, predictor, None)
        columns, shift = predictor.columns_of(predicted.values.copy())
        means = Means(
            Rows(columns, predicted.effects),
            family.link,
            scale.unit,
            shift,
            predictor.averaged_sds,
            fresh_levels=predicted.fresh,
            fresh_sd=predictor.layout.position(f"sd({effects[-1].name})"),
        )
        return cls(respondents, predictor, means, predicted.mixture)

    @property
    def observations(self) -> UnitObservations:
        sample = self.respondents
        given = self.predictor, sample.family, sample.outcome, sample.amount
        if self.powers is None:
            return UnitObservations(*given)
        return _SharingAnError(*given, self.powers.values, self.powers.shared_sd)

    def specification(
        self, targets: Targets, companion: Specification[Targets] | None = None
    ) -> Specification[Targets]:
        rows = len(self.respondents)
        return Specification(self.predictor, self.observations, targets, rows, companion=companion)


@dataclass(frozen=True)
class Estimator:
    name: str
    cells: Cells
    rescale: bool
    # The means of the cells of fully enumerated areas, and else NaN. Each category has a column.
    known: Floats

    @property
    def predicts_all(self) -> bool:
        return self.name in PREDICTING_ALL

    @property
    def predicted(self) -> Integers:
        """The cells whose value is the model's prediction."""
        if self.predicts_all:
            return np.arange(len(self.cells.sizes))
        return np.flatnonzero((self.cells.kinds == ELSEWHERE) & (self.name == "bias_corrected"))

    @property
    def is_modelled(self) -> Mask:
        """Marks the cells whose means are not known."""
        return np.isnan(self.known.reshape(len(self.known), -1)[:, 0])

    def is_known(self, groups: Grouping) -> Mask:
        return np.equal(groups.sums(self.is_modelled), 0)

    def groups(self, by: By) -> Grouping:
        return self.cells.groups(by)

    @property
    def kept(self) -> Floats:
        """One for each cell that has an estimate, and zero for those that are left out."""
        return np.asarray((self.cells.kinds != NOWHERE) | self.predicts_all, dtype=float)

    def averaging(self, groups: Grouping) -> Sparse:
        """The (group, cell) matrix that takes the groups' means."""
        sizes = self.cells.sizes
        kept = sizes * self.kept
        if (empty := groups.sums(kept) == 0).any():
            raise InputError(
                f"No cell of {groups.describe(empty)} was sampled in any area, so "
                f"{option('estimator', self.name)} has nothing to go on.",
                remedy=f"Use {option('estimator', 'mrp')}, or coarser cells.",
            )
        return groups.matrix(kept / groups.sums(kept if self.rescale else sizes)[groups.codes])

    def _fitted(
        self,
        model: Regression,
        averaging: Sparse,
        draws: Draws,
        threads: int,
        control: _core.Control,
    ) -> tuple[Floats, Floats]:
        """The groups' sums of fitted means: in their sampled cells, and from elsewhere."""
        from scipy import sparse

        cells, count = self.cells, averaging.shape[0]
        here = averaging @ cells.cells.cells.matrix().T @ cells.cells.averaging(cells.mass)
        weights = sparse.vstack([here, cells.types.averaging(cells.mass)])
        fitted = model.predictor.predicted_means.sums(weights, draws, threads, control)
        # This is each type's weight in each group, from cells that were sampled only elsewhere.
        types = averaging @ cells.types.cells.matrix(1.0 * (cells.kinds == ELSEWHERE)).T
        each = fitted.shape[-1] // weights.shape[0]  # one mean, or one for each category
        types = sparse.kron(types, sparse.eye_array(each), "csr")
        return fitted[..., : count * each], map_draws(types, fitted[..., count * each :])

    def draws(
        self,
        model: Regression,
        plain: Regression | None,
        averaging: Sparse,
        draws: Draws,
        threads: int,
        control: _core.Control,
    ) -> Floats:
        """`plain` is the model without the weight's term, whose draws are the companion's."""
        known: Floats = (averaging @ np.nan_to_num(self.known)).ravel()
        if not self.is_modelled.all():
            averaging = averaging.multiply(self.is_modelled).tocsc()

        def predicted_by(regression: Regression, posterior: Draws) -> Floats:
            if regression.of_cells is None or regression.mixture is None:
                return np.zeros((*posterior.latent.shape[:2], len(known)))
            weights = averaging[:, self.predicted] @ regression.mixture.averaging
            return regression.of_cells.sums(weights, posterior, threads, control)

        predictions = known + predicted_by(model, draws)
        if self.predicts_all:
            return predictions
        here, elsewhere = self._fitted(model, averaging, draws, threads, control)
        if self.name == "synthetic":
            return known + here + elsewhere
        if plain is not None and draws.companion is not None:
            # Only the second fit's means are used. Its draws would give each area a second,
            # independent effect, and the two would partly cancel.
            plain_elsewhere = self._fitted(plain, averaging, draws.companion, threads, control)[1]
            corrected = known + predicted_by(plain, draws.companion) + elsewhere - plain_elsewhere
            predictions += (corrected - predictions).mean(axis=(0, 1))
        return here + predictions


@dataclass(frozen=True, eq=False)
class CellMeans:
    """The means of all the cells, for a few draws at a time. A cell that is left out has zero."""

    targets: Poststratification
    draws: Draws
    threads: int

    def _of(self, plain: Regression | None, start: int, stop: int) -> Floats:
        estimator, part = self.targets.estimator, self.draws.part(start, stop)
        each = Grouping.numbered(np.arange(len(estimator.kept))).matrix(estimator.kept)
        work = partial(estimator.draws, self.targets.model, plain, each, part, self.threads)
        return as_rows(interruptibly(work))

    @cached_property
    def _correction(self) -> Floats:
        """The bias correction is a mean over all the draws, and so is made once."""
        count, width = len(as_rows(self.draws.latent)), len(self.targets.estimator.kept)
        sums = (
            (self._of(self.targets.plain, *each) - self._of(None, *each)).sum(axis=0)
            for each in draw_ranges(count, width)
        )
        return np.asarray(sum(sums) / count)

    def between(self, start: int, stop: int) -> Floats:
        """Those draws, counting chain after chain, as (draw, cell and then outcome)."""
        means = self._of(None, start, stop)
        return means if self.targets.plain is None else means + self._correction


@dataclass(frozen=True)
class Poststratification(Targets):
    """The means of areas, or of other groups of cells."""

    estimator: Estimator
    model: Regression
    plain: Regression | None  # the model without the weight's term, for the bias correction

    @property
    def parts(self) -> list[Part]:
        areas = self.estimator.cells.areas.cells
        return [Part(areas.labels, free=~self.estimator.is_known(areas))]

    @property
    def memory(self) -> tuple[int, int]:
        cells = self.estimator.cells
        return len(cells.types.cells) + 3 * len(cells.areas.cells), 0

    def _estimates(
        self, groups: Grouping, draws: Floats, direct: DirectEstimates | None = None
    ) -> EstimatesData:
        cells, link = self.estimator.cells, self.model.respondents.family.link
        shares = cells.shares(groups)
        large = shares["share_nowhere"] > _NEGLIGIBLE_SHARE
        if large.any() and not self.estimator.predicts_all:
            fate = "are taken to be like the rest" if self.estimator.rescale else "count as zero"
            warn(
                f"Up to {shares['share_nowhere'].max():.1%} of the population of "
                f"{groups.describe(large)} is left out, in cells that were sampled nowhere. Those "
                f"people {fate}. Use coarser cells, or {option('estimator', 'mrp')}, which "
                "predicts them."
            )
        if self.plain is not None:
            outside = np.mean((draws < link.lower) | (draws > link.upper), axis=(0, 1)) > 0.025
            outside = outside.reshape(len(groups), -1).any(axis=1)
            if outside.any():
                warn(
                    "The bias correction takes draws out of the outcome's range for "
                    f"{groups.describe(outside)}, whose intervals are cut at its end. Try another "
                    f"weight_term, or {option('estimator', 'mrp')}."
                )
        is_known = np.repeat(self.estimator.is_known(groups), draws.shape[-1] // len(groups))
        limits = np.where(is_known, draws[0, 0], [[link.lower], [link.upper]])
        answers = self.model.respondents.answers
        estimates = (EstimatesData._trusted if answers is None else answers.estimates)(
            draws,
            cells.described(groups),
            size=cells.size_of(groups),
            limits=limits,
            direct=direct,
            shares=shares,
            time=cells.time,
        )
        return estimates if cells.uncertain is None else cells.uncertain.attached(estimates, groups)

    @property
    def specification(self) -> Specification[Targets]:
        if self.plain is None:
            return self.model.specification(self)
        companion = replace(self, model=self.plain, plain=None).specification
        return self.model.specification(self, companion)

    def predict(
        self, draws: Draws, parts: list[Floats], threads: int, control: _core.Control
    ) -> list[Floats]:
        return [self._means_of(self.estimator.cells.areas.cells, draws, threads, control)]

    def _means_of(
        self, groups: Grouping, draws: Draws, threads: int, control: _core.Control
    ) -> Floats:
        estimator, averaging = self.estimator, self.estimator.averaging(groups)
        if (sizes := estimator.cells.uncertain) is None:
            return estimator.draws(self.model, self.plain, averaging, draws, threads, control)
        values, shape = CellMeans(self, draws, threads), draws.latent.shape
        return sizes.averaged(values, groups, shape, control, estimator.kept, estimator.rescale)

    def cell_means(self, fit: FitData) -> CellMeans:
        return CellMeans(self, fit.posterior[1], fit.threads)

    def cell_results(self, fit: FitData) -> CellResults:
        """Each cell's draws, for a later model whose population they are."""
        cells = self.estimator.cells
        labels = cells.cells.cells.labels[cells.cells.cells.codes]
        each = Grouping(labels, np.arange(len(labels)))
        self.estimator.averaging(each)  # to refuse cells that have no estimate
        base = cells.sizes if cells.uncertain is None else cells.uncertain.between
        if (calibration := fit.calibration) is None:
            return CellResults(cells.table, self.cell_means(fit), base)
        shifts = calibration.shifts.plus(0 if calibration.common is None else calibration.common)
        return CellResults(cells.table, ShiftedCells(self, fit, False).cell_means(shifts), base)

    def results(self, run: Run, threads: int) -> Results:
        areas, respondents = self.estimator.cells.areas, self.model.respondents
        estimates = self._estimates(
            areas.cells, run.parts[0], respondents.direct(areas.respondents)
        )
        warn_of_overdispersion(self.model.observations, run.draws)
        self._warn_of_bias(run)
        return Results(
            estimates, {"estimator": self.estimator.name, "counted": respondents.counted}
        )

    def domain(self, fit: FitData, by: By) -> EstimatesData:
        groups = self.estimator.groups(by)
        Settings.of(fit).require_memory_for(3 * len(groups) * self.model.predictor.means.outcomes)
        work = partial(self._means_of, groups, fit.posterior[1], fit.threads)
        return self._estimates(groups, interruptibly(work))

    def shifting(self, fit: FitData, options: Mapping[str, Any]) -> Shifting:
        refuse_options(options, "finite_population")
        return ShiftedCells(self, fit, options.get("finite_population"))

    @property
    def _left_out(self) -> UnitLoo:
        respondents = self.model.respondents
        return UnitLoo(self.model.observations, respondents.ids, respondents.rows)

    def loo(self, fit: FitData) -> Loo:
        respondents, weighting = self.model.respondents, None
        if self.model.powers is not None:
            weights = np.zeros(len(respondents.ids))
            weights[respondents.rows] = respondents.weight
            design = respondents.design or Design(pd.DataFrame({"w": weights}), weight="w")
            weighting = Weighting(self.estimator.name, design, self.model.powers.values)
        return self._left_out(fit.posterior[1].latent, fit.threads, weighting)

    def _warn_of_bias(self, run: Run) -> None:
        """Checks what the predictions of all the cells assume."""
        model, cells = self.model, self.estimator.cells
        if not self.estimator.predicts_all or model.of_cells is None or model.mixture is None:
            return
        predicted, estimates = (model.of_cells, model.mixture), run.parts[0]
        warn_of_varied_cells(model.predictor, predicted, cells, run.draws, estimates)
        powers = None if model.powers is None else model.powers.values
        Balance(model.respondents, cells, model.predictor, powers).warn_of_bias(
            run.draws, estimates
        )

    def checks(self, fit: FitData) -> ModelChecks:
        """Checks each area's total, weighted as in the likelihood."""
        sample, predictor, control = self.model.respondents, self.model.predictor, _core.Control()
        family, areas, draws = sample.family, self.estimator.cells.areas, fit.posterior[1]
        powers = self.model.powers or Powers(np.ones(len(sample)), 0)
        amount = sample.amount * powers.values * (powers.values > LEAST_POWER)
        adding, typical = areas.respondents.matrix(amount), draws.mean()
        draw = typical.latent[0, 0]
        means = typical_means(predictor, draw)
        sd = float(predictor.parameters(draw)[UNIT_SD]) if family.has_dispersion else 1
        variance = adding @ (sample.amount * family.variance(means, sample.amount, sd))
        slopes = areas.respondents.matrix(amount * family.link.slope(means))
        variance += (powers.shared_sd * slopes.sum(axis=1)) ** 2
        effect_variance = np.zeros(len(variance))
        for effect in predictor.rows.effects:
            nests_in_areas = effect.levels.parents(areas.respondents.codes) is not None
            if nests_in_areas and not effect.is_mixed:
                variances = predictor.leave_out(draw, effect)
                effect_variance += (slopes @ effect.design())[:, : len(variances)] ** 2 @ variances

        def residuals_of(draws: Draws) -> Floats:
            fitted = predictor.means.sums(adding, draws, 1, control)
            residuals: Floats = adding @ sample.outcome - fitted
            return residuals

        p_value, table = check_totals(residuals_of, draws, typical, variance, effect_variance)
        if self.model.of_cells is not None:
            draw[self.model.of_cells.fresh_sd] = 0  # no effect is then drawn afresh
        synthetic = replace(self, plain=None).predict(typical, [], 1, control)[0]
        table.insert(0, "synthetic", synthetic[0, 0])
        sizes = areas.respondents.sums(sample.amount)
        return ModelChecks(p_value, table.set_axis(areas.cells.labels), sample_sizes=sizes)


@dataclass(frozen=True)
class IntraclassCorrelation(Targets):
    """The share of a normal outcome's variance that lies between the levels of its one effect."""

    predictor: LinearPredictor

    @property
    def parts(self) -> list[Part]:
        return [Part(pd.Index(["icc"], name="parameter"))]

    def predict(
        self, draws: Draws, parts: list[Floats], threads: int, control: _core.Control
    ) -> list[Floats]:
        within, between = (self.predictor.sd_of(draws.latent, name) ** 2 for name in (UNIT, CELL))
        return [(between / (between + within))[..., None]]

    def results(self, run: Run, threads: int) -> Results:
        return Results(EstimatesData._trusted(run.parts[0], pd.DataFrame(index=self.parts[0].ids)))
