"""The area-level model: one direct estimate per area."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import _core
from .._errors import InputError
from .._options import one_of
from .._types import Floats
from ..data._formula import design_matrix, split_formula
from ..data._identification import require_identified
from ..data._ids import sorted_order
from ..data._table import indexed_by, numbers_in
from ..results._convergence import warn_of_dominant_draws
from ..results._estimates import Estimates
from ..results._fit import Fit
from ..survey._domain_estimates import DomainEstimates
from ..survey._model_input import ModelInput
from ..survey._sampling_errors import read_sampling_errors
from ..survey._variance_models import SmoothedVariance, ValueDependentVariance
from ._area_checks import check_area_fit, warn_of_drift
from ._area_data import AreaData, resolve_kind
from ._coefficients import constant_combination
from .effects._base import IID, Effect
from .effects._arranging import bind_to_rows
from ._links import LINKS
from ._predictor import LinearPredictor
from ._priors import BOUNDED_SD, HalfNormal, Priors, ScalePrior, checked_priors
from ._sampling import Mixing, Sample, Settings, sample
from .loo._areas import area_loo


class AreaModel:
    """A hierarchical model for one direct estimate per area.

    ``direct ~ Normal(theta, sampling variance)`` on the natural scale, and
    ``link(theta) = x'beta + effects + an independent effect of the area's own``.

    Parameters
    ----------
    formula : str
        ``"direct ~ x1 + log(x2) + region"``. An area whose direct estimate is missing is predicted.
    data : pandas, Polars or Arrow table
        A row per area. It is copied, and its order has no effect on the results.
    area : str
        The column of unique ids.
    se, variance, moe : str
        The column that holds the sampling errors. Give one of these, or `covariance`.
    covariance : DataFrame, list of DataFrames, or (matrix, ids)
        The sampling covariance, labelled by id: whole, as independent blocks, or sparse.
    moe_level : float
        The confidence level of `moe`, such as 0.90.
    link : {"identity", "log", "logit", "undercount"}
    size : str, optional
        The column of population sizes. For totals the link applies to ``theta / size``; for means
        the size only weights aggregates.
    kind : {"mean", "total"}
        What the direct estimates are. It must be stated with `size`, and is otherwise "mean".
    effects : list of IID, SAR, BYM2, RandomWalk or AR1
        Effects that areas share, such as ``IID("state")``.
    priors : Priors, optional
        The defaults are weak and proper, and do not depend on the units of any column.
    variance_model : SmoothedVariance or ValueDependentVariance, optional
        By default the sampling variances are taken as given.
    """

    covariance_treatment = "The sampling errors are used as given."

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str,
        se: str | None = None,
        variance: str | None = None,
        moe: str | None = None,
        covariance: Any = None,
        moe_level: float | None = None,
        link: str = "identity",
        size: str | None = None,
        kind: str | None = None,
        effects: Iterable[Effect] = (),
        priors: Priors | None = None,
        variance_model: SmoothedVariance | ValueDependentVariance | None = None,
    ) -> None:
        chosen_link = LINKS[one_of("link", link, LINKS)]
        priors = checked_priors(priors)
        outcome, terms = split_formula(formula)
        self._formula, self._size, self._kind = formula, size, resolve_kind(kind, size, chosen_link)
        self._smoothed = variance_model is not None
        self._areas = indexed_by(data, area, "area")
        # All the work is done in the order of the ids, so that shuffling rows changes no digit.
        self._order = sorted_order(self._areas.index)
        table = self._areas.iloc[self._order]

        direct = numbers_in(table, outcome, "The formula")
        sampled = ~np.isnan(direct)
        if not sampled.any():
            raise InputError(f"Column {outcome!r} is missing throughout: there is nothing to fit.")
        errors = read_sampling_errors(
            table,
            sampled,
            se=se,
            variance=variance,
            moe=moe,
            covariance=covariance,
            moe_level=moe_level,
            allow_gaps=self._smoothed,
        )
        design = design_matrix(terms, table.assign(**{area: table.index}))
        if outcome in design.sources:
            raise InputError(
                f"Column {outcome!r} is on both sides of the formula. Its own sampling error would "
                "pass for a perfect covariate: remove it from the right."
            )
        require_identified(design, table, sampled, "areas with a direct estimate")
        self._data = AreaData.checked(
            table,
            outcome,
            direct,
            errors,
            link=chosen_link,
            kind=self._kind,
            size=size,
            variance_model=variance_model,
        )
        constant = constant_combination(design.values)
        scale = self._data.predictor_scale(has_constant=constant is not None)
        own, bound = bind_to_rows(effects, table, [IID(area)], replaceable=True)
        self._predictor = LinearPredictor(
            design,
            sampled,
            constant=constant,
            own=own,
            effects=bound,
            scale=scale,
            priors=priors,
            default_sd=ScalePrior(HalfNormal(scale.unit)) if link == "identity" else BOUNDED_SD,
        )

    @classmethod
    def from_direct(
        cls,
        formula: str,
        direct: DomainEstimates,
        data: Any = None,
        *,
        covariance: str = "auto",
        **options: Any,
    ) -> AreaModel:
        """The model of a design's estimates. Its `covariance_treatment` says how it took them.

        Parameters
        ----------
        formula : str
            ``"~ x1 + x2"``, in the columns of `data`.
        direct : DomainEstimates
            By one column, which is then the `area`.
        data : table, optional
            A row per area, sampled or not, with that column and the covariates.
        covariance : {"auto", "full", "shrunk", "diagonal"}
        **options
            The others of `AreaModel`.
        """
        given = ModelInput.of(direct, formula, covariance, options)
        model = cls(given.formula, given.joined_to(data), area=given.area, **given.options)
        model.covariance_treatment = given.treatment
        return model

    def __repr__(self) -> str:
        count, sampled = len(self._areas), int(self._data.sampled.sum())
        return (
            f"AreaModel({self._formula!r}, {self._data.link.name} link, {count:,} {self._kind}s"
            + (f", {count - sampled:,} unsampled)" if sampled < count else ")")
        )

    def _as_given(self, values: Floats) -> Floats:
        """From the order of the ids to that of the user's table."""
        reordered = np.empty_like(values)
        reordered[self._order] = values
        return reordered

    def _sampler(self, data: AreaData, control: _core.Control) -> _core.Sampler:
        from scipy import sparse

        scale = self._predictor.scale
        unsampled, divisor = np.flatnonzero(~data.sampled), self._as_given(data.divisor)
        output = _core.AreaOutput(
            getattr(_core.Link, data.link.name),
            source=np.argsort(self._order[np.concatenate([data.sites, unsampled])]),
            shift=scale.shift * divisor,
            scale=scale.unit * divisor,
            unsampled=sparse.csc_matrix(self._predictor.design[unsampled]),
        )
        model = self._predictor.for_sampler(data.likelihood(scale, data.sites), data.sites)
        return _core.Sampler(model, output, control)

    def _sample(self, settings: Settings, data: AreaData) -> Sample:
        build, mixing = partial(self._sampler, data), Mixing(len(data.sites))
        return sample(build, self._predictor.parameter_draws, mixing, settings)

    def _estimates(self, draws: Floats, modelled_variance: Floats) -> Estimates:
        data, place = self._data, np.argsort(self._order)

        limits = np.outer([data.link.lower, data.link.upper], data.divisor[place])
        return Estimates._trusted(
            draws,
            self._areas.copy(),
            kind=self._kind,
            size=self._size,
            limits=limits,
            direct=data.direct_estimates(modelled_variance if self._smoothed else None, place),
        )

    def fit(
        self,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Sample the posterior. Warm-up and thinning are chosen automatically.

        Parameters
        ----------
        draws : int
            The number kept per chain.
        chains : int
        seed : int, optional
            It fixes the draws, whatever the number of threads. `Fit.seed` records the one used.
        threads : int, optional
            By default, all the available cores.
        progress : bool, optional
            By default a bar appears in a terminal or notebook once a fit has taken two seconds.

        Warns
        -----
        ConvergenceWarning, DataWarning
            When the result should not be published as it is.
        """
        settings = Settings.checked(draws, chains, seed, threads, progress)
        data, predictor = self._data, self._predictor
        settings.require_memory_for(len(self._areas) + predictor.latent_count)
        drawn = self._sample(settings, data)

        if data.link.name != "identity":
            predictor.refuse_runaway_sds(drawn.latent)

        (values,), (screening,) = drawn.parts, drawn.screenings
        mean = screening.mean[self._order]
        modelled_variance = data.variance_at(mean / data.divisor) * data.divisor**2
        fit = Fit(
            description=repr(self),
            estimates=self._estimates(values, modelled_variance),
            parameters=predictor.parameters(drawn.latent),
            effects=predictor.effects(drawn.latent),
            seed=settings.seed,
            threads=settings.threads,
            sampler=drawn.statistics,
            check=partial(
                check_area_fit, data, values, self._order, *predictor.typical(drawn.latent)
            ),
            cross_validate=partial(
                area_loo,
                data,
                predictor,
                self._order,
                replace(drawn, screenings=[]),
                partial(self._sample, replace(settings, progress=False)),
                settings.threads,
            ),
        )
        drawn.check.warn_unless_converged(fit.parameters.areas.index, [self._areas.index])
        if data.link.lower == 0:
            warn_of_dominant_draws(fit.estimates, screening.mean, screening.largest)
        predictor.warn_of_pressed_bounds(drawn.latent)
        warn_of_drift(data, mean, modelled_variance)
        return fit
