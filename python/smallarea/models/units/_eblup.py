"""A unit model's EBLUP: which models have one, and what it reports in the user's units."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...common import Floats, InputError, bare, one_of, option, warn, whole_number
from ...inference import (
    NestedErrorFit,
    NestedErrorPredictor,
    NestedErrorSums,
    warn_of_zero_variance,
)
from ...results import EblupResults, ModelChecks, NormalErrors
from ...spec import UNIT
from ...survey import SampleFacts
from .._sizes import is_estimated
from ._observations import Sample
from ._targets import PopulationMeans

_REPLICATES = 200  # each area's MSE then has a Monte Carlo error of about a tenth


def require_eblup(options: Mapping[str, Any], collapse: Any) -> None:
    """Names every part of a unit model that takes it beyond the nested-error model."""
    parts = [
        option(name, options[name])
        for name, plain in {"family": "normal", "transform": None}.items()
        if options[name] != plain
    ]
    parts += [f"the effect {each!r}" for each in options["effects"]]
    if is_estimated(options["population"]):
        parts.append("the uncertainty of its population")
    if collapse is not None:
        parts.append(option("collapse", collapse))
    if given := options["priors"]._informative:
        parts.append(f"its {bare('priors')} for the {' and '.join(given)}")
    if parts:
        raise InputError(
            f"This model has no EBLUP, because of {' and '.join(parts)}. A unit model's EBLUP "
            "needs an untransformed normal outcome and one independent effect for each area, and "
            "it takes no priors.",
            remedy=f"Leave {'those' if parts[1:] else 'that'} out, or use the Bayesian fit.",
        )


@dataclass(frozen=True)
class EblupSettings:
    method: str
    replicates: int | None  # None asks for the analytic MSE
    seed: int | None

    @classmethod
    def checked(
        cls, method: Any, transform: Any, mse: Any, bootstrap: Any, seed: Any
    ) -> EblupSettings:
        method = method.lower() if isinstance(method, str) else method
        one_of("method", method, ("reml", "ml"))
        if transform not in (None, "identity"):
            raise InputError(
                f"A unit model's EBLUP takes no {option('eblup.transform', transform)}.",
                remedy=f"Give the model a {option('model.transform')} and use the Bayesian fit, "
                "or use the EBLUP of an AreaModel of the direct estimates.",
            )
        seed = 0 if seed is None else whole_number("seed", seed, 0, 2**64 - 1)
        if mse is None:
            mse = "analytic" if bootstrap is None else "bootstrap"
        if one_of("mse", mse, ("analytic", "bootstrap")) == "bootstrap":
            count = _REPLICATES if bootstrap is None else whole_number("bootstrap", bootstrap, 2)
            return cls(method, count, seed)
        if bootstrap is not None:
            raise InputError(
                f"{bare('bootstrap')} counts the replicates of {option('mse', 'bootstrap')}, and "
                f"{option('mse', 'analytic')} has none.",
                remedy="Leave one of them out.",
            )
        return cls(method, None, None)

    def description(self, is_weighted: bool) -> str:
        fitted = f"The nested-error model is fitted by {self.method.upper()}"
        if is_weighted:
            fitted += " without the weights, which then enter You and Rao's pseudo-EBLUP"
        if self.replicates is not None:
            return (
                f"{fitted}. The MSE is from a parametric bootstrap of {self.replicates:,} samples."
            )
        corrected = ", corrected for the bias of ML" if self.method == "ml" else ""
        return f"{fitted}. The MSE is {'You' if is_weighted else 'Prasad'} and Rao's{corrected}."


def _warn_of_clusters(sample: Sample) -> None:
    """PSUs that are the areas themselves are what the area's effect describes."""
    psu, left_out = sample.units.design._clusters(sample.units.rows)
    is_drawn, cells = left_out < 1, sample.areas.split_by(psu)[0]
    are_areas = len(cells) == len(np.unique(psu)) == np.count_nonzero(sample.areas.sums(None))
    if np.bincount(psu, is_drawn).max() > 1 and not are_areas:
        warn(
            "The design has clusters, which the EBLUP ignores: it takes an area's units as "
            "independent, so its MSEs may be far too small. The Bayesian fit by "
            f"{option('model.method', 'efgl')} allows for them."
        )


def _predictor(targets: PopulationMeans) -> NestedErrorPredictor:
    sample, weight, finite = targets.totals.sample, targets.totals.weight, targets.finite
    count, rows = len(sample.areas), targets.means.rows
    return NestedErrorPredictor(
        sample.predictor.columns,
        sample.areas,
        weight / weight.mean(),
        targets.population.averaging(rows.effects[0].levels) @ rows.columns,
        np.full(count, np.inf) if finite is None or finite.sizes is None else finite.sizes,
        np.zeros(count, dtype=bool) if finite is None else finite.is_enumerated,
    )


def _checks(
    targets: PopulationMeans, model: NestedErrorPredictor, fit: NestedErrorFit, **columns: Floats
) -> ModelChecks:
    sample, areas = targets.totals.sample, targets.population.areas.labels
    columns["residual"] = columns["residual"] / np.sqrt(model.residual_variances(fit))
    table = pd.DataFrame(columns | {"n": sample.areas.sums(None)}, sample.areas.labels).loc[areas]
    sizes = table.pop("n").to_numpy(float)
    return ModelChecks(np.nan, table, sample_sizes=sizes)


def eblup_results(
    targets: PopulationMeans, settings: EblupSettings, facts: list[SampleFacts]
) -> EblupResults:
    """The work is done in the sampler's units, in which the columns are well conditioned."""
    sample, model = targets.totals.sample, _predictor(targets)
    sums = NestedErrorSums.of(sample.outcome, model.columns, sample.areas.codes)
    sums.require_identified()
    _warn_of_clusters(sample)
    fit = sums.fit(restricted=settings.method == "reml")
    if fit.area_variance == 0:
        warn_of_zero_variance("The Bayesian fit allows for the uncertainty of that variance.")
    found, covariance = model.predict(sample.outcome, fit), model.coefficient_covariance(fit)
    if settings.replicates is None:
        mse = model.analytic_mse(sums, fit)
    else:
        rng = np.random.default_rng(settings.seed)
        mse = model.bootstrap_mse(sums, fit, settings.replicates, rng)

    effect, unit = targets.means.rows.effects[0], sample.predictor.scale.unit
    shift = targets.population.averaging(effect.levels) @ targets.means.shift
    own = sample.areas.sums(sample.units.outcome) / np.maximum(sample.areas.sums(None), 1)
    estimates = np.where(model.is_enumerated, own, shift + unit * found.estimates)
    shared = unit * model.coefficient_loadings(fit) @ np.linalg.cholesky(covariance)
    order = sample.areas.labels.get_indexer(targets.population.areas.labels)
    errors = NormalErrors.of(estimates[order], unit**2 * mse[order], shared[order])

    offset, transform = sample.predictor.coefficient_map
    variances = unit**2 * np.array([fit.area_variance, fit.unit_variance])
    se = unit**2 * np.sqrt(np.diag(sums.variance_errors(fit)[0]))
    jacobian = -len(sample.outcome) * np.log(unit)
    restricted = fit.log_likelihood + jacobian + np.linalg.slogdet(transform)[1]
    checks = _checks(
        targets,
        model,
        fit,
        synthetic=shift + unit * found.synthetic,
        residual=found.residuals,
        shrinkage=model.shrinkage(fit),
    )
    return EblupResults(
        estimates=targets.area_estimates(errors),
        checks=replace(checks, samples=tuple(facts)),
        method=settings.method,
        description=settings.description(is_weighted=bool(np.ptp(model.weight) > 0)),
        coefficients=offset + transform @ found.coefficients,
        covariance=transform @ covariance @ transform.T,
        variances={effect.name: (variances[0], se[0]), UNIT: (variances[1], se[1])},
        log_likelihood=sums.log_likelihood(fit) + jacobian,
        restricted_log_likelihood=float(restricted) if fit.restricted else None,
        observations=len(sample.outcome),
        seed=settings.seed,
    )
