"""One outcome of an area-level model, and its fit when it is the only one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ... import _core
from ...common import Floats, InputError, Sparse
from ...data import DesignMatrix, design_matrix, numbers_in, require_identified
from ...inference import Mixing, Sample, Settings, area_loo, sample
from ...results import Estimates, Fit, warn_of_dominant_draws
from ...spec import (
    BOUNDED_SD,
    AreaData,
    BoundEffect,
    HalfNormal,
    LinearPredictor,
    Link,
    PredictorScale,
    Priors,
    ScalePrior,
    checked_priors,
    constant_combination,
)
from ...survey import correlated, read_sampling_errors
from .._area_checks import check_area_fit, residual_table, warn_of_drift
from ._rows import AreaRows


@dataclass(frozen=True)
class AreaOutcome:
    rows: AreaRows
    data: AreaData
    design: DesignMatrix
    priors: Priors
    kind: str
    size: str | None
    smoothed: bool

    @classmethod
    def read(
        cls,
        rows: AreaRows,
        outcome: str,
        terms: Any,
        link: Link,
        kind: str,
        correlation: Sparse | None,
        *,
        size: str | None,
        priors: Any,
        variance_model: Any,
        **stated_errors: Any,
    ) -> AreaOutcome:
        table, smoothed = rows.table, variance_model is not None
        direct = numbers_in(table, outcome, "The formula")
        sampled = ~np.isnan(direct)
        if not sampled.any():
            raise InputError(f"Column {outcome!r} is missing throughout: there is nothing to fit.")
        errors = read_sampling_errors(table, sampled, allow_gaps=smoothed, **stated_errors)
        if correlation is not None:
            errors = correlated(errors, correlation, table, sampled, "error_correlation")
        design = design_matrix(terms, rows.with_ids)
        if outcome in design.sources:
            raise InputError(
                f"Column {outcome!r} is on both sides of the formula. Its own sampling error would "
                "pass for a perfect covariate: remove it from the right."
            )
        require_identified(design, table, sampled, "areas with a direct estimate")
        data = AreaData.checked(
            table,
            outcome,
            direct,
            errors,
            link=link,
            kind=kind,
            size=size,
            variance_model=variance_model,
        )
        return cls(rows, data, design, checked_priors(priors), kind, size, smoothed)

    @property
    def scale(self) -> PredictorScale:
        return self.data.predictor_scale(constant_combination(self.design.values) is not None)

    def predictor(
        self, own: str | None, effects: list[BoundEffect], scale: PredictorScale
    ) -> LinearPredictor:
        is_linear = self.data.link.name == "identity"
        return LinearPredictor(
            self.design,
            self.data.sampled,
            constant=constant_combination(self.design.values),
            own=own,
            effects=effects,
            scale=scale,
            priors=self.priors,
            default_sd=ScalePrior(HalfNormal(scale.unit)) if is_linear else BOUNDED_SD,
        )

    def variance_at(self, mean: Floats) -> Floats:
        """The modelled sampling variances, for posterior means in the user's order."""
        divisor = self.data.divisor
        return self.data.variance_at(mean[self.rows.order] / divisor) * divisor**2

    def estimates(self, draws: Floats, mean: Floats, upper: float | None = None) -> Estimates:
        data, place = self.data, np.argsort(self.rows.order)
        return Estimates._trusted(
            draws,
            self.rows.given.copy(),
            kind=self.kind,
            size=self.size,
            limits=np.outer([data.link.lower, upper or data.link.upper], data.divisor[place]),
            direct=data.direct_estimates(self.variance_at(mean) if self.smoothed else None, place),
            time=self.rows.time,
        )

    def warn_of_drift(self, mean: Floats) -> None:
        warn_of_drift(self.data, mean[self.rows.order], self.variance_at(mean))


@dataclass(frozen=True)
class OneOutcome:
    outcome: AreaOutcome
    predictor: LinearPredictor

    def _sampler(self, data: AreaData, control: _core.Control) -> _core.Sampler:
        from scipy import sparse

        rows, scale = self.outcome.rows, self.predictor.scale
        unsampled, divisor = np.flatnonzero(~data.sampled), rows.as_given(data.divisor)
        output = _core.AreaOutput(
            getattr(_core.Link, data.link.name),
            source=np.argsort(rows.order[np.concatenate([data.sites, unsampled])]),
            shift=scale.shift * divisor,
            scale=scale.unit * divisor,
            unsampled=sparse.csc_matrix(self.predictor.design[unsampled]),
        )
        model = self.predictor.for_sampler(data.likelihood(scale, data.sites), data.sites)
        return _core.Sampler(model, output, control)

    def _sample(self, settings: Settings, data: AreaData) -> Sample:
        build, mixing = partial(self._sampler, data), Mixing(len(data.sites))
        return sample(build, self.predictor.parameter_draws, mixing, settings)

    def fit(self, settings: Settings, description: str) -> Fit:
        data, rows, predictor = self.outcome.data, self.outcome.rows, self.predictor
        settings.require_memory_for(len(rows) + predictor.latent_count)
        drawn = self._sample(settings, data)
        if data.link.name != "identity":
            predictor.refuse_runaway_sds(drawn.latent)

        (values,), (screening,) = drawn.parts, drawn.screenings
        residuals = partial(residual_table, data, *predictor.typical(drawn.latent))
        designs = [(self.outcome.design, data.sampled)]
        fit = Fit(
            description=description,
            estimates=self.outcome.estimates(values, screening.mean),
            parameters=predictor.parameters(drawn.latent),
            effects=predictor.effects(drawn.latent),
            seed=settings.seed,
            threads=settings.threads,
            sampler=drawn.statistics,
            check=partial(check_area_fit, data, values, rows.order, residuals, designs),
            cross_validate=partial(
                area_loo,
                data,
                predictor,
                rows.order,
                replace(drawn, screenings=[]),
                partial(self._sample, replace(settings, progress=False)),
                settings.threads,
            ),
        )
        drawn.check.warn_unless_converged(fit.parameters.areas.index, [rows.given.index])
        if data.link.lower == 0:
            warn_of_dominant_draws(fit.estimates, screening.mean, screening.largest)
        predictor.warn_of_pressed_bounds(drawn.latent)
        self.outcome.warn_of_drift(screening.mean)
        return fit
