"""An area-level model's specification and estimates, for one outcome or several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ... import _core
from ...benchmarking import SCALES
from ...common import Floats, InputError, Integers, Sparse, option
from ...data import as_rows, chunks
from ...inference import Settings, area_loo, no_loo, outcomes_loo, sample
from ...results import (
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
    side_by_side,
    warn_of_dominant_draws,
)
from ...spec import (
    Approximated,
    AreaData,
    CovarianceDistribution,
    DirectObservations,
    Draws,
    Effect,
    JointPredictor,
    LinearPredictor,
    Observations,
    Specification,
    bind_to_rows,
    modelled_scales,
)
from .._checks import check_area_fit, residual_table, student_residual_table
from .._outcomes import JointData, about, largest_outcome, warn_of_unused
from .._shifting import ShiftedAreas
from ._data import AreaOutcome

# Sweeps cost more under a t or a horseshoe, so a run is kept if the default draws are enough to
# pass as converged.
_COSTLY_EFFICIENCY = 0.125


def _shifting(
    outcomes: Sequence[AreaOutcome], scale: str, fit: FitData, options: Mapping[str, Any]
) -> Shifting:
    refuse_options(options)
    place = np.argsort(outcomes[0].rows.order)
    divisors = np.column_stack([each.data.divisor[place] for each in outcomes]).ravel()
    return ShiftedAreas(fit.estimates, SCALES[scale], divisors)


@dataclass(frozen=True)
class Areas(Targets):
    """The value of every area for one outcome, whether it was sampled or not."""

    outcome: AreaOutcome
    predictor: LinearPredictor

    @classmethod
    def of(cls, outcome: AreaOutcome, effects: Sequence[Effect]) -> Areas:
        rows = outcome.rows
        bound = bind_to_rows(
            effects, rows.table, rows.area_effects, replaceable=True, sampled=outcome.data.sampled
        )
        student = outcome.area_effect == "student"
        if student and bound[0] is None:
            raise InputError(
                f"The effect on {bound[1][0].name!r} takes the place of the areas' own effects, so "
                f"{option('area_effect', 'student')} has none to act on.",
                remedy="An IID effect on the same levels keeps them beside a SAR or an AR1, though "
                "not beside a BYM2. List one, or use "
                f"{option('area_effect', 'normal')}.",
            )
        return cls(outcome, outcome.predictor(*bound, outcome.scale, student=student))

    @property
    def specification(self) -> Specification[Targets]:
        observations = DirectObservations(self.predictor, self.outcome.data)
        whole = Specification[Targets](
            self.predictor, observations, self, len(self.outcome.data.observed)
        )
        if self.outcome.area_effect == "student" or self.outcome.priors._horseshoes:
            return replace(whole, efficiency=_COSTLY_EFFICIENCY)
        return whole

    @property
    def parts(self) -> list[Part]:
        return [Part(self.outcome.rows.given.index)]

    def output(
        self, approximated: Approximated, threads: int, control: _core.Control
    ) -> _core.Output:
        from scipy import sparse

        data, rows, scale = self.outcome.data, self.outcome.rows, self.predictor.scale
        unsampled, divisor = np.flatnonzero(~data.sampled), rows.as_given(data.divisor)
        return _core.AreaOutput(
            data.link.for_sampler,
            source=np.argsort(rows.order[np.concatenate([data.observed, unsampled])]),
            shift=scale.shift * divisor,
            scale=scale.unit * divisor,
            unsampled=sparse.csc_matrix(self.predictor.design[unsampled]),
        )

    def results(self, run: Run, threads: int) -> Results:
        (values,), (screening,) = run.parts, run.screenings
        estimates = self.outcome.estimates(values, screening.mean)
        if self.predictor.link.lower == 0:
            warn_of_dominant_draws(estimates, screening.mean, screening.largest)
        self.outcome.warn_of_drift(screening.mean)
        return Results(estimates)

    def shifting(self, fit: FitData, options: Mapping[str, Any]) -> Shifting:
        return _shifting([self.outcome], self.outcome.data.link.name, fit, options)

    def checks(self, fit: FitData) -> ModelChecks:
        data, order = self.outcome.data, self.outcome.rows.order
        predictor, latent = self.predictor, fit.posterior[1].latent
        mean, area_sd = predictor.typical(latent)
        if (mixture := predictor.area_mixture(predictor.typical_draw(latent)[None])) is None:
            residuals = residual_table(data, mean, area_sd)
        else:
            residuals = student_residual_table(data, mean, mixture)
        designs = [(self.outcome.design, data.sampled)]
        return check_area_fit(data, fit.estimates.draws, order, residuals, designs)

    def loo(self, fit: FitData) -> Loo:
        def refit(data: AreaData) -> tuple[Floats, Floats]:
            fewer = replace(self, outcome=replace(self.outcome, data=data))
            run = sample(fewer.specification, Settings.of(fit))
            return run.draws.latent, run.parts[0]

        outcome, drawn = self.outcome, (fit.posterior[1].latent, fit.estimates.draws)
        return area_loo(outcome.data, self.predictor, outcome.rows.order, drawn, refit, fit.threads)


@dataclass(frozen=True)
class SeveralOutcomes(Observations, Targets):
    """Direct estimates of outcomes whose area effects are correlated, and every area's values."""

    outcomes: Sequence[AreaOutcome]
    data: JointData
    predictor: JointPredictor

    @classmethod
    def of(
        cls,
        outcomes: Sequence[AreaOutcome],
        effects: Sequence[Effect],
        covariance: Any,
        between_outcomes: Any,
        between_rows: Sparse | None,
        add_up: bool,
        covariance_prior: CovarianceDistribution | None,
    ) -> SeveralOutcomes:
        if outcomes[0].area_effect == "student":
            raise InputError(
                f"{option('area_effect', 'student')} takes one outcome, since the effects of "
                "several are jointly normal.",
                remedy=f"Fit each outcome alone, or use {option('area_effect', 'normal')}.",
            )
        rows, parts = outcomes[0].rows, [outcome.data for outcome in outcomes]
        names, reference = [part.outcome for part in parts], None
        if add_up:
            reference, designs = largest_outcome(parts), [outcome.design for outcome in outcomes]
            warn_of_unused(names, reference, designs, [outcome.priors for outcome in outcomes])
        sampled, predictors = np.any([part.sampled for part in parts], axis=0), []
        bound = bind_to_rows(
            effects, rows.table, rows.area_effects, replaceable=False, sampled=sampled
        )
        for k, scale in modelled_scales([outcome.scale for outcome in outcomes], reference).items():
            with about(names[k], names):
                predictors.append(outcomes[k].predictor(*bound, scale))
        data = JointData.of_outcomes(parts, covariance, between_outcomes, between_rows, reference)
        joint = JointPredictor.of([predictors], names, reference, [covariance_prior])
        return cls(outcomes, data, joint)

    @property
    def specification(self) -> Specification[Targets]:
        return Specification(self.predictor, self, self, len(self.data.used.direct))

    @property
    def parts(self) -> list[Part]:
        return [Part(side_by_side(self.outcomes[0].rows.given.index, self.predictor.outcomes))]

    @property
    def _scales(self) -> tuple[Floats, Floats]:
        """Each outcome's shift and unit."""
        scales = [outcome.scale for outcome in self.outcomes]
        return np.array([each.shift for each in scales]), np.array([each.unit for each in scales])

    @property
    def _column_of_row(self) -> Integers:
        """The column of the draws that holds each row of the stacked data."""
        count = len(self.outcomes)
        columns: Integers = (
            self.outcomes[0].rows.order * count + np.arange(count)[:, None]
        ).ravel()
        return columns

    def approximate(self, control: _core.Control) -> Approximated:
        used, count = self.data.used, len(self.outcomes[0].rows)
        outcome, row = np.divmod(used.observed, count)
        level = _core.OutcomeLevel(
            _core.Partition(count, np.arange(count)),
            np.ones((count, len(self.outcomes))),
            used.likelihood(used.observed, *(np.repeat(each, count) for each in self._scales)),
            row,
            self.predictor.rates[outcome],
        )
        model = self.predictor.for_sampler(_core.Response.predictor)
        return Approximated(_core.approximate_multivariate(model, level, control))

    def output(
        self, approximated: Approximated, threads: int, control: _core.Control
    ) -> _core.Output:
        return _core.OutcomeOutput()

    def predict(
        self, draws: Draws, parts: list[Floats], threads: int, control: _core.Control
    ) -> list[Floats]:
        """Writes the user's estimates, in the user's order, over the sampler's rates."""
        place, (shift, unit) = np.argsort(self.outcomes[0].rows.order), self._scales
        divisors = np.column_stack([part.divisor[place] for part in self.data.parts])
        columns, rows = (
            place[:, None] * len(self.outcomes) + self.predictor.rates,
            as_rows(parts[0]),
        )
        for chunk in chunks(rows):
            values = rows[chunk][:, columns]
            if self.predictor.reference is None:
                values = self.data.used.link.values_at_nodes(shift + unit * values)
            rows[chunk] = (values * divisors).reshape(len(values), -1)
        return parts

    def results(self, run: Run, threads: int) -> Results:
        from scipy import sparse

        (values,), (screening,), count = run.parts, run.screenings, len(self.outcomes)
        rows, upper = self.outcomes[0].rows, None if self.predictor.reference is None else 1
        parts = {
            each.data.outcome: each.estimates(
                values[..., k::count], screening.mean[k::count], upper
            )
            for k, each in enumerate(self.outcomes)
        }
        as_given = sparse.eye_array(len(rows), format="csr")[np.argsort(rows.order)]
        estimates = EstimatesData._stacked(values, parts, self.data.given_covariance(as_given))
        if self.data.used.link.lower == 0:
            warn_of_dominant_draws(estimates, screening.mean, screening.largest)
        for k, outcome in enumerate(self.outcomes):
            outcome.warn_of_drift(screening.mean[k::count])
        return Results(estimates)

    def shifting(self, fit: FitData, options: Mapping[str, Any]) -> Shifting:
        scale = self.data.used.link.name if self.predictor.reference is None else "multinomial"
        return _shifting(self.outcomes, scale, fit, options)

    def _residuals(self, latent: Floats) -> pd.DataFrame:
        """Takes each outcome alone."""
        joint = self.predictor
        typical = [
            each.typical(joint.current(latent, k)) for k, each in enumerate(joint.periods[0])
        ]
        if joint.reference is not None:
            medians, variances = joint.log_normal_shares(
                np.column_stack([mean for mean, _ in typical]),
                joint.area_covariance(latent).mean(axis=(0, 1))[None],
            )
            typical = list(zip(medians.T, np.sqrt(variances), strict=True))
        tables = [
            residual_table(part, *each) for part, each in zip(self.data.parts, typical, strict=True)
        ]
        return pd.concat(tables).set_axis(self.data.used.table.index)

    def checks(self, fit: FitData) -> ModelChecks:
        residuals = self._residuals(fit.posterior[1].latent)
        designs = [(each.design, each.data.sampled) for each in self.outcomes]
        return check_area_fit(
            self.data.used, fit.estimates.draws, self._column_of_row, residuals, designs
        )

    def loo(self, fit: FitData) -> Loo:
        if self.predictor.reference is not None:
            raise no_loo("outcomes that add up")
        values, latent = fit.estimates.draws, fit.posterior[1].latent
        # The stacked errors are named after their correlation, and not after the outcomes' source.
        errors = replace(self.data.used.errors, source=self.data.parts[0].errors.source)
        return outcomes_loo(
            replace(self.data.used, errors=errors),
            self.predictor,
            values,
            self._column_of_row,
            latent,
            fit.threads,
        )
